"""How devices behave, with no Modbus and no event loop. None of it shares the planner's equations."""
