"""The decimals that an amount is rounded to: its currency's minor unit in ISO 4217.

They are kept here because a final bill must not change when a library is upgraded. Babel has the
decimals in common use, which do change. This is the standard's list of 1 January 2026.
"""

_NOT_TWO = {
    0: "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF",
    3: "BHD IQD JOD KWD LYD OMR TND",
    4: "CLF UYW",
}
_WITHDRAWN_AND_WHOLE = "ADP BYR ESP ITL LUF MGF MRO SLL STD TMM TRL ZMK ZWD"
"""The list no longer has these. They are rounded as they always were."""
_DECIMALS = dict.fromkeys(_WITHDRAWN_AND_WHOLE.split(), 0) | {
    code: decimals for decimals, codes in _NOT_TWO.items() for code in codes.split()
}


def decimals_of(currency: str) -> int:
    return _DECIMALS.get(currency, 2)
