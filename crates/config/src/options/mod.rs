//! The mechanism: one definition of an option gives its flags, its TOML key, its default and its documentation.

mod arguments;
mod component;
mod document;
mod field;
mod help;
mod reference;
mod settings;
pub(crate) mod syntax;

pub(crate) use arguments::{load, load_or_exit};
pub use component::Component;
pub(crate) use component::{ManagerType, command};
pub(crate) use document::{Document, Table};
pub(crate) use field::{
    Definition, Field, Options, computed, defaulted, group, list, optional, options, required, switch,
};
pub use reference::options_reference;
pub(crate) use settings::{Origin, Settings};
