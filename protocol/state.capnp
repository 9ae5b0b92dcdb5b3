@0xd3a1c5f07b9e4a15;
# What outlives a client: spawned calls, queues, dicts and apps. A client asks the scheduler, after Open. The verbs
# and their fields are those of `crates/state`, and are not a contract for other programs.

struct Request {
  id @0 :UInt64;         # Chosen by the client, and never used for another request.
  repeated @1 :Bool;     # An earlier connection may have carried it. If it took effect then, the same reply comes.
  verb @2 :Text;
  fields @3 :Text;       # A JSON object.
  values @4 :List(Data);
  settled @5 :List(UInt64);  # Earlier requests whose replies have arrived, and so need not be kept.
}

struct Reply {
  # Sent once all that it reports is committed. A request that waits, such as for an item, lets later ones pass.
  id @0 :UInt64;
  refusal @1 :Text;  # If not empty, the kind of error. Nothing was changed, and `fields` is a sentence for people.
  fields @2 :Text;
  values @3 :List(Data);
}
