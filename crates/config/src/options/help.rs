//! Describes a component's command line to clap, which parses it and writes its help and completions.

use clap::{Arg, ArgAction, Command, ValueHint, builder::PossibleValuesParser};

use super::{Component, Definition, ManagerType, syntax::Shape};

/// The option that names a file, which no file can hold.
pub(super) const CONFIG: &str = "config";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// Values pass through as text, so that flags and files are checked by the same code.
    Parsing,
    Completion,
}

impl Component {
    /// Its command line, for generating shell completions.
    pub fn completion_command(&self) -> Command {
        self.clap(Purpose::Completion)
    }

    pub(super) fn clap(&self, purpose: Purpose) -> Command {
        let command = Command::new(self.command).about(self.about);
        if self.types.is_empty() {
            return self.with_options(command, None, purpose);
        }
        let types = self.types.iter().map(|manager_type| {
            let command = Command::new(manager_type.name).about(manager_type.about).display_name(self.command);
            let command = command.bin_name(format!("{} {}", self.command, manager_type.name));
            self.with_options(command, Some(manager_type), purpose)
        });
        command
            .version(env!("CARGO_PKG_VERSION"))
            .subcommands(types)
            .subcommand_value_name("TYPE")
            .subcommand_help_heading("Types")
            .disable_help_subcommand(true)
            .after_help(format!("`{} TYPE -h` lists a type's options.", self.command))
    }

    fn with_options(&self, command: Command, manager_type: Option<&ManagerType>, purpose: Purpose) -> Command {
        let definitions = self.definitions(manager_type);
        let config_help = format!(
            "A TOML file whose {} section holds any of these options, as long flags with underscores. Flags win \
             over the file.",
            self.header()
        );
        let config = Arg::new(CONFIG).long(CONFIG).short('c').value_name("FILE").value_hint(ValueHint::FilePath);
        let mut command = command
            .version(env!("CARGO_PKG_VERSION"))
            .args_override_self(true)
            .infer_long_args(true)
            .next_line_help(true)
            .max_term_width(110)
            .arg(config.help(config_help))
            .args(definitions.iter().map(|definition| argument(definition, purpose)));
        // clap knows only short flags of one letter, so the longer ones are written into its help.
        let mut help = command.render_help().to_string();
        for definition in &definitions {
            let shorts = definition.shorts.iter().filter(|short| short.len() > 1);
            let shorts: String = shorts.map(|short| format!("-{short}, ")).collect();
            let lead = letter(definition).map_or("    ".into(), |letter| format!("-{letter}, "));
            for end in [" ", "\n"].into_iter().filter(|_| !shorts.is_empty()) {
                let flag = format!("{}{end}", definition.flag());
                help = help.replace(&format!("\n  {lead}{flag}"), &format!("\n  {shorts}{}{flag}", lead.trim_start()));
            }
        }
        command.override_help(help)
    }
}

fn letter(definition: &Definition) -> Option<char> {
    definition.shorts.iter().find_map(|short| short.parse().ok())
}

fn argument(definition: &Definition, purpose: Purpose) -> Arg {
    let mut help = definition.help.clone();
    if !definition.choices.is_empty() {
        help += &format!(" [choices: {}]", definition.choices.join(", "));
    }
    help.extend(definition.default.map(|default| format!(" [default: {default}]")));
    let argument = Arg::new(definition.key).help(help);
    if definition.positional {
        return argument.value_name(definition.flag());
    }
    let aliases = definition.aliases.iter().map(|alias| alias.replace('_', "-"));
    let argument = argument.long(definition.long()).short(letter(definition)).visible_aliases(aliases);
    let argument = match definition.shape {
        Shape::Switch => return argument.action(ArgAction::SetTrue),
        Shape::List => argument.action(ArgAction::Append).num_args(0..),
        _ => argument.allow_negative_numbers(true),
    };
    let is_path = matches!(definition.value_name, "FILE" | "PATH");
    let argument = argument.value_name(definition.value_name);
    if purpose == Purpose::Completion && !definition.choices.is_empty() {
        argument.value_parser(PossibleValuesParser::new(definition.choices))
    } else {
        argument.value_hint(if is_path { ValueHint::AnyPath } else { ValueHint::Other })
    }
}
