@0xd3a1c5f07b9e4a13;
# Object storage, for values too large to travel inside a task or a result.
#
# Both directions work alike: the side with the bytes sends Have, and the other side either opens the shared memory or
# sends Pull for each chunk. To upload, send Have and wait for Stored. To download, send Want and wait for Have.

struct ObjectId {
  origin @0 :UInt64;  # Random for each process.
  serial @1 :UInt64;
}

struct Object {
  id @0 :ObjectId;
  size @1 :UInt64;
}

struct Have {
  object @0 :Object;
  holder @1 :UInt64;  # On upload: the object lives while this peer is connected to storage.
  owner @2 :UInt64;   # On upload: the client that it is for.

  machine @3 :Text;
  path @4 :Text;
  # If not empty, a process on this machine may open the path, which names a sealed memfd, in place of pulling.
}

struct Want {
  id @0 :ObjectId;
}

struct Pull {
  # Asks for the 1 MiB at this offset, or what is left. Chunks are pulled in order.
  id @0 :ObjectId;
  offset @1 :UInt64;
}

struct Chunk {
  id @0 :ObjectId;
  offset @1 :UInt64;
  data @2 :Data;
}

struct Stored {
  # The upload is whole. Until then the object is served to nobody.
  id @0 :ObjectId;
}

struct Unavailable {
  # The answer to a Want or Pull for an unknown object, or to an upload that is refused.
  id @0 :ObjectId;
  reason @1 :Text;
}

struct Free {
  # To storage: delete these. From storage: they are deleted, so drop any cached copy.
  ids @0 :List(ObjectId);
}

struct Owners {
  # To a scheduler, with each StorageStatus: the clients that the objects which it holds are for. A result can be
  # stored after its client has gone and then never be reported, and this is how the scheduler comes to free it.
  ids @0 :List(UInt64);
}

struct FreeOwned {
  # This client has gone: delete every object that was for it.
  owner @0 :UInt64;
}
