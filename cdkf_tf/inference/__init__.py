"""Optima, intervals and draws. Everything here works on an Objective and sees nothing else."""
