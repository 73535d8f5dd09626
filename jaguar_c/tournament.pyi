from jaguar_c.iterate import Iterate

class Tournament:
    def __init__(self, iterate: Iterate, by_magnitude: bool, is_level: bool) -> None: ...
