"""Run all three reproductions."""

import time

from experiments.papers import advection, extremum, rbf

if __name__ == "__main__":
    for paper in (extremum, rbf, advection):
        started = time.perf_counter()
        paper.main()
        print(f"{paper.__name__} took {time.perf_counter() - started:.0f} s\n", flush=True)
