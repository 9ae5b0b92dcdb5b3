//! The shared secret, and where it is kept.

use std::{
    env, fmt, fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

/// The secret that every process of a cluster holds. It never crosses the wire, and `Debug` hides it.
#[derive(Clone, PartialEq)]
pub struct Token(String);

/// The token's file cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    #[error("cannot read the token from {0}: {1}\n  hint: set SCALER_TOKEN, or SCALER_TOKEN_FILE to a readable file")]
    Read(PathBuf, io::Error),
    #[error("the token file {0} is empty\n  hint: put the output of `scaler token` in it, or delete it")]
    Empty(PathBuf),
    #[error("cannot create a token in {0}: {1}\n  hint: set SCALER_TOKEN, or XDG_CONFIG_HOME to a writable directory")]
    Create(PathBuf, io::Error),
    #[error("there is no home directory to keep a token in\n  hint: set SCALER_TOKEN or XDG_CONFIG_HOME")]
    Homeless,
}

impl fmt::Debug for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Token(..)")
    }
}

impl Token {
    /// Surrounding white space is not part of a token.
    pub fn new(text: &str) -> Self {
        Self(text.trim().into())
    }

    pub fn random() -> Self {
        Self(blake3::Hash::from_bytes(random_bytes()).to_hex().to_string())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// From `SCALER_TOKEN`, else `SCALER_TOKEN_FILE`, else the user's config directory if it has one.
    pub fn load() -> Result<Option<Self>, TokenError> {
        if let Some(text) = env::var("SCALER_TOKEN").ok().filter(|text| !text.trim().is_empty()) {
            return Ok(Some(Self::new(&text)));
        }
        if let Some(path) = variable("SCALER_TOKEN_FILE") {
            return Self::read(&path).map(Some);
        }
        default_path().filter(|path| path.exists()).map(|path| Self::read(&path)).transpose()
    }

    /// As [`load`](Self::load), creating one if there is none. Processes that race here end up with the same token.
    pub fn load_or_create() -> Result<Self, TokenError> {
        if let Some(token) = Self::load()? {
            return Ok(token);
        }
        let path = default_path().ok_or(TokenError::Homeless)?;
        match Self::random().write_new(&path) {
            Err(error) if !path.exists() => Err(TokenError::Create(path, error)),
            _ => Self::read(&path),
        }
    }

    fn read(path: &Path) -> Result<Self, TokenError> {
        let bytes = fs::read(path).map_err(|error| TokenError::Read(path.into(), error))?;
        let token = Self::new(&scaler_protocol::decode_text(&bytes));
        if token.0.is_empty() { Err(TokenError::Empty(path.into())) } else { Ok(token) }
    }

    fn write_new(&self, path: &Path) -> io::Result<()> {
        let directory = path.parent().unwrap_or(path);
        fs::create_dir_all(directory)?;
        // A temporary file has mode 0600, and appears under its final name only when it is whole.
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        writeln!(file, "{}", self.0)?;
        file.as_file().sync_all()?;
        file.persist_noclobber(path)?;
        Ok(())
    }

    /// The token that web endpoints ask for. It grants nothing else, and does not give this one away.
    pub fn for_web(&self) -> Self {
        let key = blake3::derive_key("scaler-rs web endpoints", self.0.as_bytes());
        Self(blake3::Hash::from_bytes(key).to_hex().to_string())
    }

    /// Compares in constant time.
    pub fn matches(&self, given: &str) -> bool {
        blake3::hash(given.trim().as_bytes()) == blake3::hash(self.0.as_bytes())
    }

    /// Evidence that `side` holds the token, good for this pair of nonces alone.
    pub(crate) fn prove(&self, side: &str, dialler_nonce: &[u8], server_nonce: &[u8]) -> blake3::Hash {
        let key = blake3::hash(self.0.as_bytes());
        blake3::keyed_hash(key.as_bytes(), &[side.as_bytes(), dialler_nonce, server_nonce].concat())
    }
}

pub(crate) fn random_bytes() -> [u8; 32] {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).expect("the operating system provides random bytes");
    bytes
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn default_path() -> Option<PathBuf> {
    let config = variable("XDG_CONFIG_HOME").or_else(|| Some(env::home_dir()?.join(".config")))?;
    Some(config.join("scaler").join("token"))
}
