"""Which sensors are faulty, or which units leak. A candidate is a sensor, or after those a possible leak."""
