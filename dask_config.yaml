# How simstudy uses Dask. To change it, put a file of this name, with only the keys that differ,
# in the folder you run from or beside the scenario. No setting changes a result.

simstudy:
  workers: null           # processes on this machine; null is one for each core
  task-seconds: 1.0       # how long a task should last; it grows by itself with many workers
  task-replicates: null   # a fixed number of replicates a task, in place of task-seconds
  solo-seconds: 3.0       # work shorter than this is done before workers could start
  memory-growth: 500MB    # a process that has grown by this much is replaced
  minimum-jobs: 0         # the range within which --cluster scales
  maximum-jobs: 10

distributed:
  scheduler:
    allowed-failures: 10  # a batch system may cancel the jobs that hold a task several times
  worker:
    profile:
      enabled: false
    memory:
      pause: false        # a worker near its limit is restarted; paused, it would wait for ever
  admin:
    tick:
      interval: 500ms
      limit: 5 minutes    # compiling a kernel holds the interpreter for seconds

# For --cluster slurm; pbs, sge and lsf take the same keys (see docs/clusters.md).
# jobqueue:
#   slurm:
#     cores: 8
#     memory: 16GB
#     walltime: "01:00:00"
#     queue: short
#     account: my-project
