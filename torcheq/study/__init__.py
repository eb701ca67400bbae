"""A study: the files and settings that describe a model, made into a solve and a folder of results.

The command line is a thin layer over this package, which works as well from Python::

    study = Study(Path("links.csv"), Path("zones.csv"), model=ModelSettings(gamma=10.0))
    run = solve_study(study, Task.TWO_STAGE, OutputSettings(Path("out")))
    run.write()

A model file gives its day, or its one period, without a solve::

    scenario = load_model(Path("model.toml"))
    day = solve_day(scenario.periods, scenario.demand, **scenario.options)

The modules, in the order in which a run passes through them:

- ``settings`` defines a study as plain data, and ``notation`` reads its values from text. Neither
  imports torch, so that ``--help`` answers at once. ``model_file`` reads them from TOML.
- ``loading`` reads the network and the trips, and ``saved_base`` the base of a pivot.
- ``demand_models`` builds each class's model: with the network, that is all that a solve takes.
- ``runs`` solves or fits, and ``outputs`` makes the files. ``checking`` stops before the solve.
"""
