"""Transport block sizes against TS 38.214 5.1.3.2, written out step by step in exact fractions."""

import math
from fractions import Fraction

import pytest

from blindbeam.mac.nr.mcs import MCS_TABLES
from blindbeam.mac.nr.tbs import tb_size

TABLE_5_1_3_2_1 = """
    24 32 40 48 56 64 72 80 88 96 104 112 120 128 136 144 152 160 168 176 184 192 208 224 240 256 272 288 304
    320 336 352 368 384 408 432 456 480 504 528 552 576 608 640 672 704 736 768 808 848 888 928 984 1032 1064
    1128 1160 1192 1224 1256 1288 1320 1352 1416 1480 1544 1608 1672 1736 1800 1864 1928 2024 2088 2152 2216
    2280 2408 2472 2536 2600 2664 2728 2792 2856 2976 3104 3240 3368 3496 3624 3752 3824"""
SIZES = [int(size) for size in TABLE_5_1_3_2_1.split()]
ORDERS = {"qam64": [2] * 10 + [4] * 7 + [6] * 12, "qam256": [2] * 5 + [4] * 6 + [6] * 9 + [8] * 8}


def log2_floor(value):
    return math.floor(value).bit_length() - 1


def by_the_standard(order, code_rate, blocks, layers):
    information = 132 * blocks * code_rate * order * layers
    if information <= 3824:
        n = max(3, log2_floor(information) - 6)
        quantised = max(24, 2**n * math.floor(information / 2**n))
        return min(size for size in SIZES if size >= quantised)
    n = log2_floor(information - 24) - 5
    quantised = max(3840, 2**n * math.floor((information - 24) / 2**n + Fraction(1, 2)))
    if code_rate <= Fraction(1, 4):
        c = math.ceil(Fraction(quantised + 24, 3816))
    else:
        c = math.ceil(Fraction(quantised + 24, 8424)) if quantised > 8424 else 1
    return 8 * c * math.ceil(Fraction(quantised + 24, 8 * c)) - 24


@pytest.mark.parametrize("name", ORDERS)
def test_every_size_is_the_standards(name):
    assert len(SIZES) == 93
    for order, rate in zip(ORDERS[name], MCS_TABLES[name].rates[:-1].tolist(), strict=True):
        for blocks in range(1, 274):
            for layers in (1, 2):
                assert tb_size(rate, 132 * blocks * layers) == by_the_standard(
                    order, Fraction(rate) / order, blocks, layers
                )
