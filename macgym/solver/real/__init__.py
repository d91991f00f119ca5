"""The optimum at real rates: shared layers, schedulers for any real buffer, and lower bounds."""
