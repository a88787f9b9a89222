"""Which column means what: headings, fixed values, dates, units, and columns that are not read."""

import io

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlfp as lfp
from jaxlfp.model.units import Units

TRACKMATE = "TRACK_ID,POSITION_X,POSITION_T\nTrack ID,X,T\n,(µm),(sec)\n0,1.5,0\n0,1.7,1\n0,1.2,2\n"
TWO_TRACKS = "{},t,x\n1,0,1\n1,1,1.2\n1,2,1.1\n2,3,50\n2,4,50.3\n2,5,50.1\n"
TIMED_OUT = "t,side,{}\n0.2,1,0\n0.3,-1,0\n0.4,,1\n0.4,,1\n"
PLANE = "t,x,{},density\n1,0,0,4\n1,0,1,3\n1,1,0,2\n1,1,1,1\n"
READERS = {
    lfp.Tracks: lfp.read_tracks,
    lfp.Samples: lfp.read_samples,
    lfp.Exits: lfp.read_exits,
    lfp.Observations: lfp.read_observations,
}


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_text(text, encoding=encoding)
        return tmp_path / "a.csv"

    return write


@pytest.fixture(params=["file", "DataFrame"])
def read(request, written):
    if request.param == "file":
        return lambda kind, text: READERS[kind](written(text))
    return lambda kind, text: kind(pandas.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("name", ["trajectory_id", "Track ID", "particle", "traj"])
def test_usual_labels(read, name):
    assert read(lfp.Tracks, TWO_TRACKS.format(name)).track.tolist() == [1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("kind", "text", "name"),
    [
        *((lfp.Tracks, TWO_TRACKS, name) for name in ("cell", "ID", "bead no", "Fliege")),
        (lfp.Tracks, "t,x,{}\n0,1,a\n0,5,b\n1,2,a\n1,6,b\n", "fly"),
        (lfp.Tracks, "track," + TWO_TRACKS.replace("\n", "\n7,")[:-2], "movie"),
        *((lfp.Exits, TIMED_OUT, name) for name in ("timeout", "event", "Timed out", "zensiert")),
        (lfp.Exits, "t,{}\n1,0\n2,1\n3,1\n4,0\n", "status"),
        (lfp.Exits, "t,{}\n1,left\n2,right\n3,left\n", "answer"),
        *((lfp.Observations, PLANE, name) for name in ("y", "z", "depth", "species")),
    ],
)
def test_a_column_that_could_change_the_meaning_is_named(read, kind, text, name):
    with pytest.raises(ValueError, match=f"column '{name}'"):
        read(kind, text.format(name))


def test_samples_of_one_particle_are_not_independent(read, written):
    with pytest.raises(ValueError, match="Use Tracks"):
        read(lfp.Samples, text := TWO_TRACKS.format("particle"))
    assert len(lfp.read_samples(written(text), columns={"track": None})) == 6


@pytest.mark.parametrize(
    ("kind", "text", "count"),
    [
        (lfp.Tracks, "ID,t,x,quality,day\n1,0,1,1,1\n2,1,2,1,1\n3,2,1,2,2\n4,3,2,1,2\n", 4),
        (lfp.Tracks, "track,t,x,state\n1,0,1,a\n1,1,2,b\n2,0,1,a\n2,1,2,b\n", 4),
        (lfp.Exits, "t,side,letter,sex,timeout\n1,1,0,f,5\n2,1,1,m,5\n3,-1,0,f,5\n4,1,1,f,5\n", 4),
        (lfp.Exits, "t,subject\n1,7\n2,7\n3,8\n4,8\n", 4),
        (lfp.Observations, PLANE.format("replicate"), 4),
        (lfp.Observations, "t,x,y,density\n1,0,0,4\n1,1,1,3\n", 2),
        (lfp.Observations, "t,x,pH,density\n1,0,7.1,4\n1,0,7.2,3\n1,1,7.0,2\n1,1,6.9,1\n", 4),
        (lfp.Samples, "particle,t,x\n1,1,1\n2,1,3\n", 2),
    ],
)
def test_harmless_columns_stay_harmless(read, kind, text, count):
    assert len(read(kind, text).t) == count


def test_columns_are_chosen_or_dismissed(written):
    path = written(TWO_TRACKS.format("cell").replace(",t,", ",Zeit [s],"))
    for label, count in (("Cell", 2), (None, 1)):
        tracks = lfp.read_tracks(path, columns={"track": label, "t": "zeit"})
        assert (len(set(tracks.track)), tracks.units.t) == (count, "s")
    path = written(TIMED_OUT.format("timeout"))
    assert lfp.read_exits(path, columns={"censored": "timeout"}).censored.tolist() == [0, 0, 1, 1]
    assert not lfp.read_exits(path, columns={"censored": None}).censored.any()
    path = written(PLANE.format("depth"))
    assert lfp.read_observations(path, columns={"y": "depth"}).y.tolist() == [0, 1, 0, 1]
    assert lfp.read_observations(path, columns={"y": None}).y is None
    path = written("t,T,x,density\n1,20,2,3\n")
    assert lfp.read_observations(path, columns={"t": "t"}).t == [1]


def test_fixed_values(written):
    path = written("Station 3\ntime (h);Br (mg/L)\n1;0,5\n2;0,75\n")
    data = lfp.read_observations(path, columns={"density": "Br"}, x=1400.0, sigma=0.1)
    np.testing.assert_equal(
        [data.x, data.density, data.sigma], [[1400] * 2, [0.5, 0.75], [0.1] * 2]
    )
    assert data.units == Units(t="h", density="mg/L")
    assert lfp.read_samples(written("x\n1\n2\n"), t=60.0).t.tolist() == [60, 60]
    assert lfp.read_exits(written("t\n1\n2\n"), side="left").side.tolist() == [-1, -1]
    data = lfp.read_observations(written("time,x,concentration\n1,5,0.1\n2,5,0.5\n"))
    assert data.density.tolist() == [0.1, 0.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": 1.0}, "x is given, and the table has the column 'x' too"),
        ({"columns": {"sigma": "sd"}}, "There is no column 'sd'"),
        ({"columns": {"density": "Br"}}, "No line names the columns t, x and 'Br'"),
        ({"columns": {"conc": "density"}}, "must map some of t, x"),
        ({"colums": {}}, "colums is no option"),
    ],
)
def test_wrong_options(written, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lfp.read_observations(written("t,x,density\n1,2,3\n"), **options)


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("date", "2020-03-01 12:00", "2020-03-13"),
        ("Timestamp", "2020-03-01T13:00:00+01:00", "2020-03-13T00:00:00Z"),
        ("time", "01.03.2020 12:00", "13.03.2020 00:00"),
        ("time", "03/01/2020 12:00", "03/13/2020 00:00"),
        ("time", "1/3/20 12:00", "13/3/20 0:00"),
        ("time", "2020/03/01 12:00", "2020/03/13 00:00"),
        ("t", "1 Mar 2020 12:00", "13 Mar 2020 00:00"),
        ("Date,Time", "2020-03-01,12:00:00", "2020-03-13,00:00:00"),
    ],
)
def test_a_series_may_be_dated(read, heading, first, second):
    text = f"{heading},x,density\n{first},1,2\n{second},3,4\n"
    data = read(lfp.Observations, text)
    np.testing.assert_allclose(data.times_in("days since 2020-2-28"), [2.5, 14], rtol=1e-14)
    for unit in ("", "day"):
        with pytest.raises(ValueError, match="is dated.*days since"):
            data.times_in(unit)
    tracks = read(lfp.Tracks, text).in_units(Units(t="day"))
    assert tracks.t.tolist() == [0, 11.5]
    samples = read(lfp.Samples, text).in_units(Units(t="days since 2020-02-28"))
    np.testing.assert_allclose(samples.t, [2.5, 14], rtol=1e-14)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("01/03/2020,1\n02/03/2020,2\n", "the day or the month first"),
        ("2020-03-01,1\n2020-02-30,2\n", "'2020-02-30' in line 3"),
        ("12:00,1\n12:05,2\n", "could be a time of day"),
    ],
)
def test_doubtful_dates(written, rows, message):
    with pytest.raises(ValueError, match=message):
        lfp.read_tracks(written("t,x\n" + rows))


@pytest.mark.parametrize(
    ("header", "units", "message"),
    [
        ("t,x (px)", Units(x="µm"), "in px, which cannot be converted to µm"),
        ("t,x [Pixels]", Units(x="inch"), "in Pixels, which cannot"),
        ("frame,x", Units(t="s"), "in frame, which cannot be converted to s"),
        ("t (frames),x", Units(t="s"), "in frames, which cannot"),
        ("t (pore volumes),x", Units(t="s"), "not known how that compares"),
    ],
)
def test_units_that_cannot_be_converted(read, header, units, message):
    with pytest.raises(ValueError, match=message):
        read(lfp.Tracks, f"{header}\n0,1\n1,2\n").in_units(units)


def test_pixels_and_frames_are_units_of_their_own(read):
    tracks = read(lfp.Tracks, "frame,x (px)\n0,1\n1,2\n").in_units(Units(x="pixel", t="frames"))
    assert (tracks.t.tolist(), tracks.x.tolist()) == ([0, 1], [1, 2])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
def test_micrometres_in_any_encoding(written, encoding):
    assert lfp.read_tracks(written(TRACKMATE, encoding)).in_units(Units(x="nm")).x[0] == 1500


def test_trackmates_spots_without_a_track_and_after_a_split(read):
    text = TRACKMATE + "ø,90,0\nø,7,0\n1,5,0\n1,5.2,1\n1,6.1,2\n1,4,2\n1,3.9,3\n"
    with pytest.warns(UserWarning, match="1 tracks split"), pytest.warns(match="Skipped 5 of 10"):
        assert read(lfp.Tracks, text).x.tolist() == [1.5, 1.7, 1.2, 5, 5.2]


def test_quoted_cells(written):
    assert lfp.read_tracks(written('t,x,note\n0,1.5,"a\n#b"\n1,2.5,c\n')).x.tolist() == [1.5, 2.5]
    with pytest.raises(ValueError, match="Line 3 opens a quotation mark"):
        lfp.read_tracks(written('t,x,note\n0,1.5,a\n1,2.5,"b\n2,2,c\n'))


FAULTS = {
    "short row": (["a", "1"], "Line 403 has 2 columns"),
    "long row": (["a", "1", "2", "3"], "Line 403 has 4 columns"),
    "word": (["a", "1", "far"], "Line 403: x is 'far'"),
    "infinity": (["a", "1", "inf"], "x = inf in line 403"),
}


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " ."]),
    st.sampled_from(["", "comment", "empty row", "header", "gap", *FAULTS]),
    st.sampled_from(["{}", "cell{}", "1.{}"]),
)
def test_a_long_table_is_read_as_a_short_one_is(tmp_path_factory, marks, flaw, label):
    """Past a few hundred rows, pandas reads whatever is regular."""
    x = np.random.default_rng(0).normal(size=600).round(5)
    labels = [label.format(k // 20) for k in range(600)]
    rows = [[labels[k], f"{k % 20}", str(x[k]).replace(".", marks[1])] for k in range(600)]
    header = ["track", "t", "x"]
    extra = {"comment": ["#a", "1", "2"], "empty row": [""] * 3, "header": header}
    extra |= {"gap": [labels[0], "1", "NaN"]} | {name: row for name, (row, _) in FAULTS.items()}
    rows[400:400] = [extra[flaw]] if flaw else []
    path = tmp_path_factory.mktemp("long") / "a.csv"
    path.write_text("Title\n" + "".join(marks[0].join(row) + "\n" for row in [header, *rows]))
    if flaw in FAULTS:
        with pytest.raises(ValueError, match=FAULTS[flaw][1]):
            lfp.read_tracks(path)
        return
    with pytest.warns(match="Skipped 1") if flaw == "gap" else np.errstate():
        found = lfp.read_tracks(path)
    expected = lfp.Tracks(np.arange(600) % 20, x, track=labels)
    assert found.track.tolist() == expected.track.tolist()
    np.testing.assert_allclose([found.t, found.x], [expected.t, expected.x], rtol=3e-16)


def test_a_wide_table_may_have_x_last_and_a_column_of_remarks(tmp_path):
    (path := tmp_path / "a.csv").write_text("t = 2,t = 1,x,Notes\n3,1,0,checked\n4,2,5,\n")
    data = lfp.read_observations(path)
    found = sorted(zip(data.t, data.x, data.density, strict=True))
    assert found == [(1, 0, 1), (1, 5, 2), (2, 0, 3), (2, 5, 4)]
