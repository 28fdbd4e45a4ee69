"""Plants as Pyomo models: streams, properties, units and equation text."""
