@0xd3a1c5f07b9e4a11;
# Every link is a ZeroMQ DEALER dialling a ROUTER. Each ZeroMQ message has one part, which holds one Frame in the
# standard unpacked serialization.

using Tasks = import "tasks.capnp";
using Storage = import "storage.capnp";
using Monitor = import "monitor.capnp";
using State = import "state.capnp";

struct Frame {
  # A frame with no messages is a heartbeat. It costs no credit.

  received @0 :UInt64;
  # The total cost of the frames received since the handshake. A frame costs its length plus 4096. A sender stops
  # while more than 4 MiB of cost is unacknowledged.

  messages @1 :List(Message);
}

struct Message {
  union {
    hello @0 :Hello;
    challenge @1 :Challenge;
    proof @2 :Proof;
    welcome @3 :Welcome;
    goodbye @4 :Goodbye;
    fragment @5 :Fragment;

    open @6 :Tasks.Open;
    opened @7 :Tasks.Opened;
    tasks @8 :Tasks.Tasks;
    results @9 :Tasks.Results;
    cancel @10 :Tasks.Cancel;
    release @11 :Tasks.Release;
    output @12 :Tasks.Output;
    notice @13 :Tasks.Notice;
    shutdown @14 :Tasks.Shutdown;
    join @15 :Tasks.Join;
    capacity @16 :Tasks.Capacity;
    progress @17 :Tasks.Progress;
    recall @18 :Tasks.Recall;
    returned @19 :Tasks.Returned;
    scale @20 :Tasks.Scale;

    have @21 :Storage.Have;
    want @22 :Storage.Want;
    pull @23 :Storage.Pull;
    chunk @24 :Storage.Chunk;
    stored @25 :Storage.Stored;
    unavailable @26 :Storage.Unavailable;
    free @27 :Storage.Free;
    freeOwned @28 :Storage.FreeOwned;

    query @29 :Monitor.Query;
    taskStatus @30 :Monitor.TaskStatus;
    status @31 :Monitor.Status;
    managerReport @32 :Monitor.ManagerReport;
    storageStatus @33 :Monitor.StorageStatus;

    managerName @34 :Tasks.ManagerName;
    retire @35 :Tasks.Retire;
    launched @36 :Monitor.Launched;
    owners @37 :Storage.Owners;

    request @38 :State.Request;
    reply @39 :State.Reply;
  }
}

# The handshake is Hello, Challenge, Proof, Welcome, each alone in its frame. The server may answer with a Goodbye at
# any point. Until the Welcome, a peer has 10 seconds and 4 KiB.

enum Role {
  client @0;
  manager @1;
  monitor @2;
  scheduler @3;
  storage @4;
}

struct Hello {
  version @0 :UInt32;     # The protocol version. Both sides must have the same.
  role @1 :Role;          # What the dialler is.
  service @2 :Role;       # What it expects to reach: scheduler, storage or monitor.
  nonce @3 :Data;         # 32 random bytes.
  patienceMs @4 :UInt32;  # The dialler hangs up after this much silence. Send a frame at least three times as often.
}

struct Challenge {
  nonce @0 :Data;  # 32 random bytes.
}

struct Proof {
  mac @0 :Data;
  # BLAKE3 of "dialler" + Hello.nonce + Challenge.nonce, keyed with the BLAKE3 hash of the token. Empty if the
  # dialler has no token.
}

struct Welcome {
  mac @0 :Data;           # As in Proof, with "server" in place of "dialler".
  patienceMs @1 :UInt32;  # As in Hello.
}

enum Farewell {
  leaving @0;       # A deliberate end. Whatever the sender held is let go at once.
  dropped @1;       # The sender gave up on this connection. Dial again.
  refused @2;       # Dialling again will not help.
  unauthorized @3;  # The token is wrong or missing.
  misdialled @4;    # This is another service. The reason is the address of the right one, if the server knows it.
}

struct Goodbye {
  farewell @0 :Farewell;
  reason @1 :Text;
}

struct Fragment {
  # A piece of a serialized Frame that is too long to travel whole. The pieces are sent in order.
  data @0 :Data;
  last @1 :Bool;
}
