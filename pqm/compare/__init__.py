"""`pqm compare`: capture files in, a verdict for each link out. Start reading at run.py."""
