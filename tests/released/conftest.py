# They write files as they run, so only their tests may import them.
collect_ignore = ["program.py", "program_b2a7158.py"]
