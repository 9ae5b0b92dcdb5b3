//! The reference of options is current, and the files in the manual are valid.

use std::{env, fs, path::PathBuf};

use scaler_config::{COMPONENTS, Stack, options_reference};

use crate::file;

fn page(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../docs").join(name)
}

#[test]
fn the_reference_matches_the_definitions() {
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(page("options.md"), options_reference()).unwrap();
    }
    let is_current = fs::read_to_string(page("options.md")).unwrap() == options_reference();
    assert!(is_current, "run `UPDATE_DOCS=1 cargo test -p scaler-config documentation`");
}

#[test]
fn every_file_in_the_manual_is_valid() {
    let pem = file("");
    for name in ["options.md", "operating.md", "providers.md"] {
        let text = fs::read_to_string(page(name)).unwrap();
        let examples: Vec<_> = text.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
        assert!(!examples.is_empty());
        for example in examples {
            let example = ["/etc/scaler/cert.pem", "/etc/scaler/key.pem"]
                .iter()
                .fold(example.to_owned(), |example, path| example.replace(path, pem.path().to_str().unwrap()));
            Stack::from_text(name, &example).unwrap();
        }
    }
}

#[test]
fn every_option_is_explained_and_no_two_share_a_flag() {
    for component in COMPONENTS {
        let command = component.completion_command();
        for command in [&command].into_iter().chain(command.get_subcommands()) {
            for argument in command.get_arguments() {
                let help = argument.get_help().map(ToString::to_string).unwrap_or_default();
                assert!(help.starts_with(char::is_uppercase), "{command} {}: {help}", argument.get_id());
            }
        }
        command.debug_assert();
    }
}

#[test]
fn help_shows_short_flags_of_several_letters_and_defaults() {
    let mut command = scaler_config::ManagerConfig::COMPONENT.completion_command();
    let help = command.find_subcommand_mut("baremetal_native").unwrap().render_help().to_string();

    for expected in ["-mtc, -n, --max-task-concurrency <N>", "-hps, --hard-processor-suspend\n", "[default: 1000]"] {
        assert!(help.contains(expected), "{expected} is not in {help}");
    }
}
