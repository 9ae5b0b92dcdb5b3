//! Ties a struct of options to its command and to its section of a file.

use super::{Definition, Document, Settings, syntax};
use crate::{Error, ManagerKind};

/// A command that a section of a file can configure.
pub struct Component {
    /// The name of its executable.
    pub command: &'static str,
    pub(crate) section: &'static str,
    pub(crate) about: &'static str,
    pub(crate) options: fn() -> Vec<Definition>,
    /// With any, the command line starts with one, and the section is an array of tables that each have a `type`.
    pub(crate) types: &'static [ManagerType],
    /// Offers what the file's other sections imply.
    pub(crate) inherit: fn(&Document, &mut Settings),
}

/// A kind of worker manager, with the options that only it has.
pub(crate) struct ManagerType {
    pub name: &'static str,
    pub about: &'static str,
    pub options: fn() -> Vec<Definition>,
    pub read: fn(&Settings) -> Result<ManagerKind, Error>,
}

impl Component {
    pub(crate) fn header(&self) -> String {
        if self.types.is_empty() { format!("[{}]", self.section) } else { format!("[[{}]]", self.section) }
    }

    /// The positional option, then the type's own, then the rest. A short flag that both claim is the type's.
    pub(crate) fn definitions(&self, manager_type: Option<&ManagerType>) -> Vec<Definition> {
        let mut definitions = manager_type.map_or_else(Vec::new, |manager_type| (manager_type.options)());
        for mut shared in (self.options)() {
            shared.shorts.retain(|short| definitions.iter().all(|own| !own.shorts.contains(short)));
            definitions.push(shared);
        }
        definitions.sort_by_key(|definition| !definition.positional);
        definitions
    }

    pub(crate) fn find_type(&self, name: &str) -> Result<&'static ManagerType, Error> {
        syntax::choose(name, &Vec::from_iter(self.types.iter().map(|manager_type| (manager_type.name, manager_type))))
    }
}

/// Makes a struct of options the configuration of a [`Component`].
macro_rules! command {
    ($config:ty, $component:expr) => {
        impl $config {
            /// The command that this configures.
            pub const COMPONENT: &'static $crate::Component = &$component;

            /// Reads this process's arguments, and the file that they name. After `-h` or `--version` it exits with
            /// status 0, and after a mistake with status 2.
            pub fn from_command_line() -> Self {
                $crate::options::load_or_exit(Self::COMPONENT)
            }

            /// Reads arguments, without the command's name, and the file that they name.
            pub fn from_arguments(
                arguments: impl IntoIterator<Item = impl Into<std::ffi::OsString>>,
            ) -> Result<Self, $crate::Error> {
                $crate::options::load(Self::COMPONENT, arguments.into_iter().map(Into::into).collect())
            }
        }
    };
}
pub(crate) use command;
