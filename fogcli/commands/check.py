"""`fogbroker check`: is a configuration sound, and what would it earn?"""

import typer

from fogcli.flags import options
from fogcli.printing.output import print_json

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
    from broker.planning.revenue_forecast import describe_region, outlook_of
    from fogwire.protocol.price_text import format_amount, format_money, price_unit

    outlooks = {name: outlook_of(each) for name, each in regions.items()}
    if json:
        print_json({"regions": outlooks})
        return
    print(f"{config} is valid.")
    for name, outlook in outlooks.items():
        window = f"a window of {format_duration(outlook.period_s)}"
        period = window if outlook.policy == "window" else "an hour"
        print(f"\n{name}: {describe_region(regions[name])}")
        if outlook.vmis:
            print(f"  delays: {outlook.fastest_ms:g} to {outlook.slowest_ms:g} ms")
        if outlook.currency:
            once = " for a lease" * (outlook.price_period_s is None)
            print(f"  prices: {price_unit(outlook.currency, outlook.price_period_s)}{once}")
        period += ", if the guess is right" * outlook.learning
        if outlook.expected_qoe is not None:
            print(f"  expected QoE: {format_amount(outlook.expected_qoe)} in {period}")
        if outlook.expected_revenue is not None:
            revenue = format_money(outlook.expected_revenue, outlook.currency)
            print(f"  expected revenue: {revenue} in {period}")
        for line in outlook.notes:
            print(f"  note: {line}")
