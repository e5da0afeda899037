continuation = None
