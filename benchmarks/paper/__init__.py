"""Every figure and table of Xu and Wang (arXiv:2103.08848), through the public interface."""
