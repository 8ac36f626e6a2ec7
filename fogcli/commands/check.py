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
    from broker.planning.revenue_forecast import describe_region, forecast_of
    from fogcli.printing.price_tables import bounds_text
    from fogwire.protocol.price_text import format_amount, format_money, price_unit

    forecasts = {name: forecast_of(each) for name, each in regions.items()}
    if json:
        print_json({"regions": forecasts})
        return
    print(f"{config} is valid.")
    for name, forecast in forecasts.items():
        window = f"a window of {format_duration(forecast.period_s)}"
        period = window if forecast.policy == "window" else "an hour"
        print(f"\n{name}: {describe_region(regions[name])}")
        if forecast.vmis:
            print(f"  delays: {forecast.fastest_ms:g} to {forecast.slowest_ms:g} ms")
        for what, names in (("zones", forecast.zones), ("services", forecast.services)):
            if names:
                print(f"  {what}: {', '.join(names)}")
        if forecast.currency:
            once = " for a lease" * (forecast.price_period_s is None)
            within = bounds_text(forecast.floor, forecast.ceiling)
            print(
                f"  prices: {price_unit(forecast.currency, forecast.price_period_s)}{once}{within}"
            )
        period += ", if the guess is right" * forecast.learning
        if forecast.expected_qoe is not None:
            print(f"  expected QoE: {format_amount(forecast.expected_qoe)} in {period}")
        if forecast.expected_revenue is not None:
            revenue = format_money(forecast.expected_revenue, forecast.currency)
            print(f"  expected revenue: {revenue} in {period}")
        for line in forecast.notes:
            print(f"  note: {line}")
