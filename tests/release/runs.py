"""Putting pinned requests to an example's region. A run is named for its file: EXAMPLE-*.toml."""

import csv


def decide(version, config, output):
    requests = config.with_name(f"{config.name.partition('-')[0]}-requests.csv")
    version.call("simulate", config, "--trace", requests, "--decisions", output)


def read_decisions(path):
    numbers = ("time", "deadline_ms", "price")
    with path.open(newline="", encoding="utf-8") as file:
        return [
            {name: float(cell) if cell and name in numbers else cell for name, cell in row.items()}
            for row in csv.DictReader(file)
        ]
