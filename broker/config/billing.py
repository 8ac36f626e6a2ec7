"""A region's `billing` table."""

from broker.config.model import Billing
from broker.config.times import read_duration
from broker.config.vmi_limits import MAX_DELAY_MS, MIN_DELAY_MS
from broker.errors import BadInputError, quoted
from fogwire.toml.section import Section, to_text

BILLING_KEYS = ("currency", "price", "at_ms", "per", "minimum", "accounts", "floor", "ceiling")
MIN_PRICE, MAX_PRICE = 1e-12, 1e12
MIN_PRICE_SCALE = 1e-12
MAX_PRICE_SCALE = 1e12
MAX_PATTERNS = 10_000
MAX_NAME_CHARACTERS = 128


def read_billing(billing: Section, policy: str) -> Billing:
    currency = billing.require(
        "currency", billing.read("currency", _currency), 'name one, as in currency = "EUR"'
    )
    per_s, minimum_s = read_duration(billing, "per"), read_duration(billing, "minimum", least_s=0)
    if per_s is not None and policy != "steady":
        raise billing.error(
            "per",
            'needs policy = "steady": the window policy sells a VMI for the rest of its window, '
            "so its prices are not rates",
        )
    if minimum_s is not None and per_s is None:
        raise billing.error("minimum", "has no use without `per`: a lease is charged once")
    accounts = billing.table("accounts")
    floor, ceiling = (billing.number(key, 0, MAX_PRICE) for key in ("floor", "ceiling"))
    if floor is not None and ceiling is not None and floor > ceiling:
        raise billing.error("floor", f"{floor:g} is over the ceiling of {ceiling:g}")
    patterns = _accounts(accounts) if accounts else ()
    price = billing.number("price", MIN_PRICE, MAX_PRICE)
    return Billing(currency, per_s, minimum_s or 0.0, patterns, price, floor, ceiling)


def read_price_scale(region: Section, billing: Section | None, eta: float) -> float | None:
    """Money for one unit of QoE: as it is given, or worked out from `price` and `at_ms`."""
    if billing is None or not ("price" in billing or "at_ms" in billing):
        return region.number("price_scale", MIN_PRICE_SCALE, MAX_PRICE_SCALE)
    price = billing.require(
        "price", billing.number("price", MIN_PRICE, MAX_PRICE), "say what a VMI of at_ms is worth"
    )
    if "price_scale" in region:
        raise billing.error("price", "give either this or the region's price_scale, not both")
    at_ms = billing.require(
        "at_ms",
        billing.number("at_ms", MIN_DELAY_MS, MAX_DELAY_MS),
        "give the delay of the VMI that is worth `price`, as in at_ms = 20",
    )
    scale = float(price * at_ms ** (2 / eta))
    if not MIN_PRICE_SCALE <= scale <= MAX_PRICE_SCALE:
        raise billing.error(
            "price",
            f"with at_ms it comes to a price_scale of {scale:g}, which must be between "
            f"{MIN_PRICE_SCALE:g} and {MAX_PRICE_SCALE:g}",
        )
    return scale


def _currency(value: object) -> str:
    from babel.numbers import is_currency

    code = to_text(value, "EUR")
    if not is_currency(code):
        tidied = code.strip().upper()
        advice = (
            f'did you mean "{tidied}"?'
            if is_currency(tidied)
            else 'use its ISO 4217 code, such as "EUR" or "USD"'
        )
        raise BadInputError(f"unknown currency {quoted(code)}; {advice}")
    return code


def _accounts(accounts: Section) -> tuple[tuple[str, str], ...]:
    patterns: list[tuple[str, str]] = []
    for account in accounts.values:
        with accounts.blame(account):
            _name(account)
        patterns += [(each, account) for each in accounts.items(account, _name, MAX_PATTERNS) or ()]
        if len(patterns) > MAX_PATTERNS:
            raise accounts.error(account, f"the accounts list over {MAX_PATTERNS:,} gateways")
    return tuple(patterns)


def _name(value: object) -> str:
    name = to_text(value, "acme-*")
    if not (1 <= len(name) <= MAX_NAME_CHARACTERS and name.isprintable()):
        raise BadInputError(
            f"{quoted(name)} must be 1 to {MAX_NAME_CHARACTERS} printable characters"
        )
    return name
