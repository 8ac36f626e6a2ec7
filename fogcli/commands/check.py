"""`fogbroker check`: is a configuration sound, and what would it earn?"""

import typer

from fogcli import options
from fogcli.output import print_json

app = typer.Typer()


@app.command()
def check(
    config: options.Config, region: options.Region = None, json: options.Json = False
) -> None:
    """Validate a configuration, and say what it would earn."""
    from broker.config.reader import pick_region, read_config

    regions = read_config(config)
    if region is not None:
        regions = {region: pick_region(regions, region)}

    from broker.config.units import format_duration
    from broker.planning.outlook import describe_region, outlook_of
    from loadgen.output.amounts import format_amount

    outlooks = {name: outlook_of(each) for name, each in regions.items()}
    if json:
        print_json({"regions": outlooks})
        return
    print(f"{config} is valid.")
    for name, outlook in outlooks.items():
        window = f"a window of {format_duration(outlook.period_s)}"
        period = window if outlook.policy == "window" else "an hour"
        print(f"\n{name}: {describe_region(regions[name])}")
        print(f"  delays: {outlook.fastest_ms:g} to {outlook.slowest_ms:g} ms")
        print(f"  expected revenue: {format_amount(outlook.expected_revenue)} in {period}")
        for line in outlook.notes:
            print(f"  note: {line}")
