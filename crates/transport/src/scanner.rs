//! Checks ZMTP frame headers as bytes stream past, since the ZeroMQ library reserves whatever length is announced.

const LONG: u8 = 0b010;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Violation {
    #[error("it sent something other than a ZeroMQ greeting")]
    Greeting,
    #[error("it sent a ZeroMQ command or a multi-part message")]
    Flags,
    #[error("it announced a frame of {0} bytes, where {1} are allowed")]
    Length(u64, u64),
}

/// Follows the frames after a connection's greeting and READY command.
#[derive(Default)]
pub(crate) struct Scanner {
    state: State,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Flags,
    Length {
        bytes_left: u8,
        length: u64,
    },
    Body {
        bytes_left: u64,
    },
}

impl Scanner {
    /// Fails before the last byte of an offending header has been let through.
    pub fn scan(&mut self, mut bytes: &[u8], max_frame_bytes: u64) -> Result<(), Violation> {
        while let Some(&byte) = bytes.first() {
            let mut consumed = 1;
            self.state = match self.state {
                State::Flags if byte & !LONG != 0 => return Err(Violation::Flags),
                State::Flags => State::Length { bytes_left: if byte == LONG { 8 } else { 1 }, length: 0 },
                State::Length { bytes_left: 1, length } => match length << 8 | u64::from(byte) {
                    0 => State::Flags,
                    length if length > max_frame_bytes => return Err(Violation::Length(length, max_frame_bytes)),
                    length => State::Body { bytes_left: length },
                },
                State::Length { bytes_left, length } => {
                    State::Length { bytes_left: bytes_left - 1, length: length << 8 | u64::from(byte) }
                }
                State::Body { bytes_left } => {
                    consumed = bytes.len().min(bytes_left as usize);
                    match bytes_left - consumed as u64 {
                        0 => State::Flags,
                        bytes_left => State::Body { bytes_left },
                    }
                }
            };
            bytes = &bytes[consumed..];
        }
        Ok(())
    }
}
