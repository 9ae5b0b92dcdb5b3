@0xd3a1c5f07b9e4a12;
# Clients and worker managers talking to the scheduler. Functions, arguments and results are opaque bytes to it.

using Storage = import "storage.capnp";

struct Open {
  # A client's first message, to the scheduler and to storage. The scheduler forgets all that an earlier connection
  # with this id submitted, so the client then submits its unfinished tasks again.
  client @0 :UInt64;       # Random, and the same on every connection of this client.
  retentionMs @1 :UInt32;  # For storage: how long to keep what this peer holds after its connection breaks.
}

struct Opened {
  # The answer to Open and to Join.
  scheduler @0 :UInt64;  # Random, and new at each start. It holds the objects of results.
  storageAddress @1 :Text;
  # A wildcard or loopback host in it stands for the host at which the peer reached the scheduler.
  retentionMs @2 :UInt32;
}

struct Capability {
  name @0 :Text;
  amount @1 :Int64;  # -1 is presence alone.
}

struct Spec {
  # What many tasks share.
  client @0 :UInt64;
  tenant @1 :UInt64;  # The client at the root of the nesting. Tenants share the workers fairly.
  name @2 :Text;      # For people.
  hash @3 :Data;      # Equal for specs whose function and modules are equal, so that a worker loads them once.
  function @4 :Data;
  functionObject @5 :Storage.Object;  # Each `xObject` field, if set, replaces the field `x`.
  modules @6 :Data;                   # Source code that travels with the function.
  modulesObject @7 :Storage.Object;
  runtime @8 :Text;  # What can read the bytes, such as "python3.11". A worker refuses any other.
  priority @9 :Int32;
  depth @10 :UInt16;         # 0, or one more than the task that submitted this one.
  retries @11 :UInt32;       # Further attempts after the task raises.
  crashRetries @12 :UInt32;  # Further attempts after its process or machine is lost.
  timeoutMs @13 :UInt64;     # 0 is none.
  capabilities @14 :List(Capability);
  profile @15 :Bool;
  streamOutput @16 :Bool;
  graph @17 :UInt64;  # The id of the first task of the graph that these belong to, or 0. For monitors.

  pool @18 :Text;  # If not empty, only a container of this pool runs it.
  resident @19 :Bool;
  # It becomes a container of `pool`, on an ordinary manager: it gets a new process, which ends with it, and holds
  # its amounts but no slot.
  origin @20 :UInt64;  # The container that this was submitted from, through any nesting, or 0.

  retryDelayMs @21 :UInt32;     # How long to wait before the first of `retries`.
  retryBackoff @22 :Float32;    # What each further wait is multiplied by.
  retryDelayMaxMs @23 :UInt32;
}

struct Input {
  # A task of the same client, whose result takes this place before a manager sees it; else a value.
  task @0 :UInt64;  # 0 is none.
  value @1 :Data;
  valueObject @2 :Storage.Object;
}

struct Task {
  id @0 :UInt64;   # Chosen by the client: from 1, counting up.
  run @1 :UInt64;  # Chosen by the scheduler for each attempt. Managers name tasks by it.

  specSlot @2 :UInt8;
  spec @3 :Spec;
  # Each direction of a connection has 256 slots. A task that carries a spec puts it in the slot; one that does not
  # uses what is there.

  silent @4 :Bool;   # Only other tasks read the result. It is not sent to the client.
  derived @5 :Bool;  # Some input is or was another task's result, so a run from an earlier connection cannot stand in.
  arguments @6 :Data;
  argumentsObject @7 :Storage.Object;
  inputs @8 :List(Input);
}

struct Tasks {
  # Client to scheduler, and scheduler to manager. A task comes after those that it reads.
  tasks @0 :List(Task);
}

enum Ending {
  returned @0;       # The value is the task's result.
  raised @1;         # The value is the task's exception.
  cancelled @2;
  crashed @3;        # Its process died.
  managerLost @4;
  timedOut @5;
  outOfMemory @6;
  objectLost @7;     # The value is the 16 bytes of the object's id. The client may submit the task again.
  storageFailed @8;
  queueFull @9;
  refused @10;
  disconnected @11;   # This and the next are never sent: a client ends its own tasks with them.
  shutDown @12;
}

struct Detail {
  text @0 :Text;  # Why it failed, for people: a sentence or a traceback.
  cpuNs @1 :UInt64;
  memoryPeakBytes @2 :UInt64;
}

struct Outcome {
  id @0 :UInt64;  # The run, from a manager; the task, to a client.
  ending @1 :Ending;
  durationNs @2 :UInt64;
  value @3 :Data;
  valueObject @4 :Storage.Object;
  detail @5 :Detail;
  worker @6 :UInt32;  # The number of the worker that ran it, within its manager.
  manager @7 :UInt32; # To a client: that manager, as a ManagerName numbered it.
  attempts @8 :UInt16;  # To a client: how often it has run, or 0 if it ended before a run did.
}

struct ManagerName {
  # Precedes a client's first outcome from this manager.
  manager @0 :UInt32;
  name @1 :Text;
}

struct Results {
  outcomes @0 :List(Outcome);
}

struct Cancel {
  # From a client: tasks. They and their dependents end as cancelled.
  # To a manager: runs. It still answers each with an outcome, or returns it.
  ids @0 :List(UInt64);
}

struct Release {
  # The client has these tasks' results, if it wants them, and will name them as inputs no more.
  ids @0 :List(UInt64);
}

struct Output {
  # Text that a task printed. It precedes the task's outcome.
  id @0 :UInt64;
  stderr @1 :Bool;
  text @2 :Text;
  warning @3 :Bool;  # The task did not print it: it is the worker's warning for the client's user.
}

struct Notice {
  # A warning for the client's user.
  text @0 :Text;
}

struct Shutdown {
  # From a client: stop the cluster. The scheduler passes it to every peer, or returns it as refused.
  refused @0 :Bool;
}

struct Join {
  # A manager's first message.
  name @0 :Text;
  host @1 :Text;
  capabilities @2 :List(Capability);  # Present, never counted.
  resources @3 :List(Capability);     # Counted, for the whole machine.
  dynamic @4 :Bool;                   # It follows Scale.
  maxWorkers @5 :UInt32;
  held @6 :List(Task);                # Runs from an earlier connection, without arguments. Each will get an outcome.
  queueSize @7 :UInt32;               # The most that it ever prefetches for a slot.

  launchedBy @8 :Text;
  # The name of the dynamic manager that started this one, if any. That one has no slots itself: the Scale that it is
  # sent counts the workers of all the managers that it has started.

  pool @9 :Text;          # If not empty, this is a container, and runs that pool's tasks alone.
  container @10 :UInt64;  # The id of the resident task that it is.
}

struct Capacity {
  slots @0 :UInt32;     # How many tasks it runs at once.
  prefetch @1 :UInt32;  # How many more it wants queued for each slot.
  draining @2 :Bool;    # It is leaving, and will not grow again.
}

enum Stance {
  working @0;
  waiting @1;  # For tasks of its own. It lends its slot to deeper ones.
  parked @2;   # For anything else, such as a queue. It lends its slot to any task.
  crowded @3;  # It would be parked, but too many on its manager are. It counts as waiting.
}

struct Progress {
  # Sent for a run that has lasted a few milliseconds, and when its stance changes.
  run @0 :UInt64;
  worker @1 :UInt32;
  stance @2 :Stance;
}

struct Recall {
  # Give back up to this many runs that have not started. Always answered by a Returned.
  count @0 :UInt32;
}

struct Returned {
  # Runs that never started, oldest first. A manager also sends it unasked.
  ids @0 :List(UInt64);
}

struct Scale {
  # How many workers a dynamic manager should have. The latest one counts.
  workers @0 :UInt32;
}

struct Retire {
  # From a manager that launches others, naming one of them. The scheduler passes it on, and that one then takes no
  # more tasks, lets the running ones finish however long they take, and exits. A container is sent it too.
  name @0 :Text;
}
