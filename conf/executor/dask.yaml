# A Dask cluster: the scheduler at `address`, or else local worker processes.
name: dask
address: ${oc.env:PIPELINE_DASK_ADDRESS,null}  # With executor=dask, the address of the Dask scheduler. `null` starts Dask workers on this machine.
