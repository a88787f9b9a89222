"""A seeded survey of random problems, each against a closed form or another method."""
