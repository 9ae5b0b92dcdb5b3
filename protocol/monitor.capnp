@0xd3a1c5f07b9e4a14;
# What the cluster is doing. A peer on the monitor port gets a Status at once and then at each report interval; one
# that falls behind skips some. Times are milliseconds since the scheduler started.

struct Query {
  # From a client, answered by TaskStatus, or by Status if `task` is 0. From the scheduler to storage, answered by
  # StorageStatus. Answers come in the order of the questions.
  task @0 :UInt64;
  limit @1 :UInt32;  # For storage: how many objects to list.
}

struct TaskStatus {
  state @0 :Text;  # waiting (for inputs), queued, running, success, failed, canceled or unknown.
  worker @1 :Text;
  attempts @2 :UInt32;
  reason @3 :Text;
}

struct Usage {
  cpuPercent @0 :Float32;  # Of one core.
  rssBytes @1 :UInt64;
}

struct TaskCounts {
  waiting @0 :UInt64;  # For other tasks' results.
  queued @1 :UInt64;   # For a worker, in the scheduler or prefetched.
  running @2 :UInt64;
  success @3 :UInt64;
  failed @4 :UInt64;
  canceled @5 :UInt64;
}

struct FunctionStatus {
  name @0 :Text;
  pending @1 :UInt64;
  success @2 :UInt64;
  failed @3 :UInt64;
  canceled @4 :UInt64;
  busyNs @5 :UInt64;  # The time that its finished tasks ran for.
}

struct WorkerStatus {
  name @0 :Text;
  manager @1 :Text;
  pid @2 :UInt32;     # It may be 0 while the worker is starting.
  state @3 :Text;     # starting, idle, running, waiting or container.
  function @4 :Text;  # What it is running.
  usage @5 :Usage;
  queued @6 :UInt32;  # Prefetched behind the running task.
  free @7 :UInt32;    # Room left in its queue.
  finished @8 :UInt64;
}

struct ManagerReport {
  # From a manager, at each heartbeat interval and when its workers change.
  usage @0 :Usage;
  workers @1 :List(WorkerStatus);
  cacheBytes @2 :UInt64;
  problem @3 :Text;  # Why it cannot start workers, if it cannot.
}

struct ManagerStatus {
  name @0 :Text;
  host @1 :Text;
  capabilities @2 :Text;
  slots @3 :UInt32;
  desired @4 :UInt32;
  assigned @5 :UInt64;
  draining @6 :Bool;
  usage @7 :Usage;
  cacheBytes @8 :UInt64;
  problem @9 :Text;
}

struct Launched {
  # To a dynamic manager, after it joins and whenever this changes: the connected managers that it launched. Only
  # name, slots, assigned (capped at slots) and draining are set.
  managers @0 :List(ManagerStatus);
}

struct Count {
  name @0 :Text;
  count @1 :UInt64;
}

struct Failure {
  timeMs @0 :UInt64;
  function @1 :Text;
  worker @2 :Text;
  text @3 :Text;
}

struct Span {
  # A finished run, for timelines. Under load these are a sample.
  endMs @0 :UInt64;
  durationNs @1 :UInt64;
  function @2 :Text;
  worker @3 :Text;
  failed @4 :Bool;
}

struct ClusterEvent {
  # A manager joined, left or was resized.
  timeMs @0 :UInt64;
  text @1 :Text;
}

struct GraphStatus {
  name @0 :Text;
  total @1 :UInt64;
  finished @2 :UInt64;
}

struct ObjectStatus {
  id @0 :Text;
  owner @1 :Text;
  bytes @2 :UInt64;
  spilled @3 :Bool;
}

struct StorageStatus {
  connected @0 :Bool;
  objects @1 :UInt64;
  memoryBytes @2 :UInt64;
  memoryLimitBytes @3 :UInt64;
  spilledBytes @4 :UInt64;
  largest @5 :List(ObjectStatus);
}

struct PoolStatus {
  app @0 :Text;
  name @1 :Text;  # The function or class, with any parameters.
  containers @2 :UInt32;  # Those that serve.
  starting @3 :UInt32;
  outdated @4 :UInt32;  # Of an earlier deployment, or on their way out.
  running @5 :UInt64;   # Calls and requests.
  queued @6 :UInt64;
  usage @7 :Usage;
  problem @8 :Text;  # Why its last container failed, or its next cannot start.
}

struct AppStatus {
  name @0 :Text;
  state @1 :Text;  # deployed, running or detached.
  functions @2 :UInt32;
}

struct DurableStatus {
  # What outlives clients.
  onDisk @0 :Bool;
  calls @1 :TaskCounts;    # Spawned calls that are kept. All that are pending count as queued.
  queues @2 :List(Count);  # The largest, each with its items.
  dicts @3 :List(Count);
  apps @4 :List(AppStatus);
}

struct Status {
  instance @0 :Text;  # Changes when the scheduler restarts, and its counters with it.
  timeMs @1 :UInt64;
  scheduler @2 :Usage;
  clients @3 :UInt32;
  tasks @4 :TaskCounts;
  functions @5 :List(FunctionStatus);
  graphs @6 :List(GraphStatus);
  managers @7 :List(ManagerStatus);
  workers @8 :List(WorkerStatus);
  waits @9 :List(Count);  # Why tasks wait, and how many for each reason.
  sent @10 :List(Count);  # By message type. Tasks and outcomes are counted one by one.
  received @11 :List(Count);
  failures @12 :List(Failure);     # The latest, oldest first.
  events @13 :List(ClusterEvent);  # The latest, oldest first.
  spans @14 :List(Span);           # Since the last report.
  storage @15 :StorageStatus;
  pools @16 :List(PoolStatus);
  durable @17 :DurableStatus;
}
