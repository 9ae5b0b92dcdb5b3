//! The union of every message.

use crate::{record::Record, schema::link_capnp::message, *};

macro_rules! messages {
    ($($name:ident($body:ty),)*) => {
        /// Anything that a link carries.
        #[derive(Clone, Debug, PartialEq)]
        pub enum Message {
            $($name($body),)*
        }

        impl Message {
            /// The name of its type, for counters and logs.
            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$name(_) => stringify!($name),)*
                }
            }
        }

        $(impl From<$name> for Message {
            fn from(body: $name) -> Self {
                Self::$name(body.into())
            }
        })*

        impl Record for Message {
            type Schema = message::Owned;

            fn write(&self, builder: message::Builder<'_>, encoder: &mut Encoder) {
                pastey::paste! {
                    match self {
                        $(Self::$name(body) => body.write(builder.[<init_ $name:snake>](), encoder),)*
                    }
                }
            }

            fn read(reader: message::Reader<'_>, decoder: &mut Decoder) -> capnp::Result<Self> {
                Ok(match reader.which()? {
                    $(message::Which::$name(body) => $name::read(body?, decoder)?.into(),)*
                })
            }
        }
    };
}

messages! {
    Hello(Hello),
    Challenge(Challenge),
    Proof(Proof),
    Welcome(Welcome),
    Goodbye(Goodbye),
    Fragment(Fragment),
    Open(Open),
    Opened(Opened),
    Tasks(Tasks),
    Results(Results),
    Cancel(Cancel),
    Release(Release),
    Output(Output),
    Notice(Notice),
    Shutdown(Shutdown),
    Join(Box<Join>),
    Capacity(Capacity),
    Progress(Progress),
    Recall(Recall),
    Returned(Returned),
    Scale(Scale),
    Have(Have),
    Want(Want),
    Pull(Pull),
    Chunk(Chunk),
    Stored(Stored),
    Unavailable(Unavailable),
    Free(Free),
    FreeOwned(FreeOwned),
    Query(Query),
    TaskStatus(TaskStatus),
    Status(Box<Status>),
    ManagerReport(ManagerReport),
    StorageStatus(StorageStatus),
    ManagerName(ManagerName),
    Retire(Retire),
    Launched(Launched),
    Owners(Owners),
    Request(Box<Request>),
    Reply(Reply),
}

impl Message {
    /// About how many bytes it adds to a frame.
    pub fn weight(&self) -> usize {
        64 + match self {
            Self::Tasks(body) => body.tasks.iter().map(Task::weight).sum(),
            Self::Results(body) => body.outcomes.iter().map(Outcome::weight).sum(),
            Self::Cancel(body) => 8 * body.ids.len(),
            Self::Release(body) => 8 * body.ids.len(),
            Self::Returned(body) => 8 * body.ids.len(),
            Self::Free(body) => 16 * body.ids.len(),
            Self::Output(body) => body.text.len(),
            Self::Chunk(body) => 64 + body.data.len(),
            Self::Fragment(body) => body.data.len(),
            Self::Request(body) => 64 + body.fields.len() + 8 * body.settled.len() + weight_of(&body.values),
            Self::Reply(body) => 64 + body.fields.len() + weight_of(&body.values),
            _ => 256,
        }
    }

    /// How many things it carries: tasks and outcomes count one by one.
    pub fn items(&self) -> usize {
        match self {
            Self::Tasks(body) => body.tasks.len(),
            Self::Results(body) => body.outcomes.len(),
            _ => 1,
        }
    }

    /// Cuts a long list of tasks or outcomes into messages that each fit a batch, and passes on any other as it is.
    pub fn split(self, mut emit: impl FnMut(Self)) {
        match self {
            Self::Tasks(body) => split_list(body.tasks, Task::weight, |tasks| emit(Tasks { tasks }.into())),
            Self::Results(body) => {
                split_list(body.outcomes, Outcome::weight, |outcomes| emit(Results { outcomes }.into()));
            }
            other => emit(other),
        }
    }
}

fn weight_of(values: &[Vec<u8>]) -> usize {
    values.iter().map(|value| 16 + value.len()).sum()
}

fn split_list<T>(items: Vec<T>, weight: impl Fn(&T) -> usize, mut emit: impl FnMut(Vec<T>)) {
    if items.iter().map(&weight).sum::<usize>() <= limits::BATCH_BYTES {
        return emit(items);
    }
    let (mut batch, mut bytes) = (Vec::new(), 0);
    for item in items {
        if bytes >= limits::BATCH_BYTES {
            let capacity = batch.len();
            emit(std::mem::replace(&mut batch, Vec::with_capacity(capacity)));
            bytes = 0;
        }
        bytes += weight(&item);
        batch.push(item);
    }
    emit(batch);
}
