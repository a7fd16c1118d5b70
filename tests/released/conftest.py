# It writes files as it runs, so only its test may import it.
collect_ignore = ["program.py"]
