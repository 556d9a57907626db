# A Dask cluster: the scheduler at `address`, or else local worker processes.
name: dask
address: ${oc.env:PIPELINE_DASK_ADDRESS,null}  # the address of a Dask scheduler; null: local worker processes
