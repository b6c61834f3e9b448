"""Plans, checks and runs the jobs of pipeline.py."""
