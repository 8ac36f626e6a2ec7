"""Putting pinned requests to an example's region, under one of the four policies."""

import csv
from itertools import product

RUNS = list(product(("factory", "paper"), ("window", "steady"), ("hard", "soft")))


def decide(version, pinned, example, policy, deadlines, output):
    config = pinned / f"{example}-{policy}-{deadlines}.toml"
    requests = pinned / f"{example}-requests.csv"
    version.call("simulate", config, "--trace", requests, "--decisions", output)


def read_decisions(path):
    numbers = ("time", "deadline_ms", "price")
    with path.open(newline="", encoding="utf-8") as file:
        return [
            {name: float(cell) if cell and name in numbers else cell for name, cell in row.items()}
            for row in csv.DictReader(file)
        ]
