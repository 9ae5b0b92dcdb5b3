"""Prices a book of European options by Monte Carlo, and checks it against the Black-Scholes formula."""

import math
import random
import statistics
import time

from scaler import Client

OPTIONS = 20_000
PATHS = 100
SPOT = 100.0
RATE = 0.03


def simulate(option, seed):
    """The option's price over `PATHS` paths, and the variance of that estimate."""
    sign, strike, years, volatility = option
    gauss = random.Random(seed).gauss
    drift, spread = (RATE - volatility**2 / 2) * years, volatility * math.sqrt(years)
    payoffs = [max(sign * (SPOT * math.exp(gauss(drift, spread)) - strike), 0.0) for _ in range(PATHS)]
    mean = sum(payoffs) / PATHS
    variance = (sum(payoff * payoff for payoff in payoffs) - PATHS * mean**2) / (PATHS - 1)
    discount = math.exp(-RATE * years)
    return discount * mean, discount**2 * variance / PATHS


def closed_form(option):
    sign, strike, years, volatility = option
    spread, cdf = volatility * math.sqrt(years), statistics.NormalDist().cdf
    d1 = (math.log(SPOT / strike) + RATE * years) / spread + spread / 2
    return sign * (SPOT * cdf(sign * d1) - strike * math.exp(-RATE * years) * cdf(sign * (d1 - spread)))


draw = random.Random(0)
# Each option is its sign (1 for a call, -1 for a put), its strike, its years to expiry and its volatility.
book = [
    (draw.choice((1, -1)), draw.uniform(70, 130), draw.uniform(0.1, 2), draw.uniform(0.1, 0.5)) for _ in range(OPTIONS)
]

with Client.local() as client:
    started = time.perf_counter()
    estimates = client.map(simulate, book, range(OPTIONS), progress=True)
    seconds = time.perf_counter() - started
    workers = len(client.status()["workers"])

value = sum(price for price, _ in estimates)
error = math.sqrt(sum(variance for _, variance in estimates))
exact = sum(map(closed_form, book))

print(f"Monte Carlo  {value:,.0f} +/- {error:,.0f}")
print(f"Closed form  {exact:,.0f} ({abs(value - exact) / error:.1f} standard errors away)")
print(f"Rate         {OPTIONS / seconds:,.0f} tasks/s: {OPTIONS:,} tasks of {PATHS} paths in {seconds:.2f} s")
print(f"Workers      {workers}")
