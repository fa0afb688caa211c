"""Real records beside their known answers: `python -m experiments.records`. One module a job."""
