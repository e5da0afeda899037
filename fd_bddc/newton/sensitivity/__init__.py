"""The derivatives of an optimum by the problem's data, and their block on pyadjoint's tape."""
