"""Sample days, scenario trees and ambiguity sets, made from forecasts."""
