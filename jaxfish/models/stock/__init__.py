"""`StockModel`: a likelihood, a simulator and a projection, all from one yearly step."""
