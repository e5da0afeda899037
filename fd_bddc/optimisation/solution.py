Solution = None
