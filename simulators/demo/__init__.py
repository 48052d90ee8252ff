"""Broker, devices, BSP and daemon in one process, in accelerated time."""
