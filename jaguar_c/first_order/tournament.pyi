from jaguar_c.first_order.iterate import Iterate

class Tournament:
    def __init__(self, iterate: Iterate, by_magnitude: bool, is_level: bool) -> None: ...
