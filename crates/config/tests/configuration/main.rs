//! The configuration as operators write it: command lines, files and their mistakes.

mod documentation;
mod established_usage;
mod launching;
mod logs;
mod mistakes;
mod precedence;
mod saved_forms;

use std::io::Write;

use scaler_protocol::Address;
use tempfile::NamedTempFile;

fn file(content: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(content.as_ref()).unwrap();
    file
}

/// Splits a command line at spaces, except between single quotes.
fn words(line: &str) -> Vec<String> {
    let parts = line.split('\'').enumerate();
    let words =
        parts.flat_map(|(index, part)| if index % 2 == 1 { vec![part] } else { part.split_whitespace().collect() });
    words.map(String::from).collect()
}

fn with_config(line: &str, file: &NamedTempFile) -> Vec<String> {
    words(&format!("{line} --config '{}'", file.path().display()))
}

fn local(port: u16) -> Address {
    Address { tls: false, host: "127.0.0.1".into(), port }
}
