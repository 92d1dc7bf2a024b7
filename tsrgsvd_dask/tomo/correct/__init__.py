"""From detector counts to line integrals about a known axis."""
