"""Single vehicles and riders in continuous time: the dispatcher, and the replay that judges it."""
