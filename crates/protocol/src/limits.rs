//! The limits that both ends of a link rely on. `docs/limits.md` lists them for users.

/// A value of up to this many bytes travels inside its task or result; a larger one goes through object storage.
pub const INLINE_BYTES: usize = 64 << 10;
/// Objects move in pieces of this size.
pub const CHUNK_BYTES: usize = 1 << 20;
/// A sender stops adding tasks or messages to a frame once it has about this many bytes.
pub const BATCH_BYTES: usize = 256 << 10;
/// The longest frame that the gate lets through. A longer one travels as fragments.
pub const FRAME_BYTES: usize = 2 << 20;
/// The most that fragments may add up to.
pub const MESSAGE_BYTES: usize = 1 << 30;
/// The most that a task's inline inputs may add up to.
pub const TASK_BYTES: usize = 512 << 20;
/// What a peer may send before it has authenticated.
pub const HANDSHAKE_BYTES: usize = 4 << 10;
/// How much frame cost may be unacknowledged on a link.
pub const CREDIT_BYTES: u64 = 4 << 20;
/// What a frame costs beyond its length, so that credit bounds the number of frames too.
pub const FRAME_COST_BYTES: u64 = 4 << 10;
/// The longest traceback or other explanation in an outcome.
pub const DETAIL_BYTES: usize = 32 << 10;
/// The longest name of a function, manager or capability.
pub const NAME_BYTES: usize = 256;
/// How deeply tasks may nest.
pub const DEPTH: u16 = 1000;
/// How many tasks on one manager may be parked, and how many containers it may host.
pub const PARKED_TASKS: usize = 128;
pub const CONTAINERS: i64 = 256;
/// The most that the values of one request or reply may add up to.
pub const REQUEST_BYTES: usize = 512 << 20;
