SemismoothNewton = None
