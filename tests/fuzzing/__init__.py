"""Valid inputs, ways to damage them, and what must hold whatever comes of it. For test_fuzz.py and fuzz/run.py."""
