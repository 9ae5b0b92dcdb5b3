//! Requests for what outlives a client: `protocol/state.capnp`.

use crate::record::records;

records! { state_capnp:
    /// One operation on the cluster's state.
    #[derive(Default)]
    Request {
        id: u64 as scalar,
        repeated: bool as scalar,
        verb: String as text,
        fields: String as text,
        values: Vec<Vec<u8>> as datas,
        settled: Vec<u64> as scalars,
    }
    /// Answers a [`Request`].
    #[derive(Default)]
    Reply { id: u64 as scalar, refusal: String as text, fields: String as text, values: Vec<Vec<u8>> as datas }
}
