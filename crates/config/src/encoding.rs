//! Reads a text file however an editor saved it: UTF-8, UTF-16 or UTF-32, with any line endings.

use std::{fs::File, io::Read, path::Path};

use crate::Error;

/// The longest configuration file.
const FILE_BYTES: u64 = 4 << 20;

pub(crate) fn read_text(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::new(format_args!("cannot read {}: {cause}", path.display())))?;
    if bytes.len() as u64 > FILE_BYTES {
        return Err(Error::new("this is too large to be a configuration file").at(path.display()));
    }
    decode(&bytes).map(|text| normalized(&text)).map_err(|valid| {
        let line = normalized(&valid).matches('\n').count() + 1;
        Error::new("this is not Unicode text")
            .at(format_args!("{}, line {line}", path.display()))
            .hint("save the file as UTF-8")
    })
}

/// Without a byte-order mark, and with `\n` ending each line.
pub(crate) fn normalized(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

/// The text, or as much of it as is valid. Without a byte-order mark, the zeros around the first character, which is
/// ASCII in any configuration file, tell the encodings apart.
fn decode(bytes: &[u8]) -> Result<String, String> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => decode_utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => decode_utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => match str::from_utf8(bytes) {
            Ok(text) => Ok(text.into()),
            Err(error) => Err(String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into()),
        },
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    collect(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest)
}

fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn collect(characters: impl Iterator<Item = Option<char>>, rest: &[u8]) -> Result<String, String> {
    let mut text = String::new();
    for character in characters {
        let Some(character) = character else { return Err(text) };
        text.push(character);
    }
    if rest.is_empty() { Ok(text) } else { Err(text) }
}
