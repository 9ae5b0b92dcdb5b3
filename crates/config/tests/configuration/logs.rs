//! Events reach every path, at the chosen level, one line each.

use std::{fs, path::Path};

use scaler_config::{LogFormat, LogLevel, Logging};
use serde_json::{Value, json};

use crate::file;

const UNRULY: &str = "a\nINFO forged \u{1b}[2J\u{9b}\u{202e}\"é";

fn log(logging: &Logging, events: impl FnOnce()) {
    tracing::subscriber::with_default(logging.subscriber("scheduler").unwrap(), events);
}

fn one_of_each_level() {
    tracing::debug!("detail");
    tracing::info!("news");
    tracing::warn!(workers = 2, manager = "rack one", "trouble");
    tracing::error!("failure");
}

fn untimed_lines(path: &Path) -> Vec<String> {
    fs::read_to_string(path).unwrap().lines().map(|line| line.split_once(' ').unwrap().1.into()).collect()
}

#[test]
fn every_path_gains_the_events_of_the_level_and_above() {
    let (directory, old) = (tempfile::tempdir().unwrap(), file("time earlier\n"));
    let new = directory.path().join("missing/new.log");
    let paths = vec![new.clone(), old.path().into()];

    log(&Logging { level: LogLevel::Warning, paths, ..Logging::default() }, one_of_each_level);

    let expected = ["earlier", "WARNING scheduler: trouble workers=2 manager=\"rack one\"", "ERROR scheduler: failure"];
    assert_eq!(untimed_lines(old.path()), expected);
    assert_eq!(untimed_lines(&new), expected[1..]);
}

#[test]
fn users_text_cannot_forge_a_line_or_steer_a_terminal() {
    let file = file("");

    log(&Logging { paths: vec![file.path().into()], ..Logging::default() }, || tracing::info!("{UNRULY}"));

    assert_eq!(untimed_lines(file.path()), [r#"INFO scheduler: a\nINFO forged \u{1b}[2J\u{9b}\u{202e}"é"#]);
}

#[test]
fn json_keeps_users_text_exactly_and_fields_typed() {
    let file = file("");
    let logging = Logging { paths: vec![file.path().into()], log_format: LogFormat::Json, ..Logging::default() };

    log(&logging, || tracing::warn!(workers = 2, level = "mine", "{UNRULY}"));

    let text = fs::read_to_string(&file).unwrap();
    assert!(text.trim_end().bytes().all(|byte| (b' '..=b'~').contains(&byte)), "{text}");
    let mut event: Value = serde_json::from_str(&text).unwrap();
    assert!(event.as_object_mut().unwrap().remove("timestamp").unwrap().as_str().unwrap().ends_with('Z'));
    let expected =
        json!({"level": "WARNING", "component": "scheduler", "message": UNRULY, "workers": 2, "level_": "mine"});
    assert_eq!(event, expected);
}

#[test]
fn a_full_disk_costs_only_its_own_lines() {
    let file = file("");

    log(&Logging { paths: vec!["/dev/full".into(), file.path().into()], ..Logging::default() }, one_of_each_level);

    assert_eq!(untimed_lines(file.path()).len(), 3);
}

#[test]
fn a_path_that_cannot_be_written_is_named() {
    let logging = Logging { paths: vec!["/dev/null/a.log".into()], ..Logging::default() };
    let error = logging.subscriber("scheduler").err().unwrap().to_string();

    assert!(error.starts_with("cannot log to /dev/null/a.log: ") && error.contains("hint:"), "{error}");
}

#[test]
fn a_python_logging_file_gives_each_handler_its_level_and_mode() {
    let (all, errors) = (file("time earlier\n"), file("time earlier\n"));
    let ini = file(format!(
        "[loggers]\nkeys=root\n[logger_root]\nlevel=DEBUG\nhandlers=all, errors\n\
         [handler_all]\nclass=FileHandler\nargs=('{}', 'w')\n\
         [handler_errors]\nclass=logging.FileHandler\nlevel=ERROR\nkwargs={{'filename': '{}'}}\n",
        all.path().display(),
        errors.path().display()
    ));

    log(&Logging { config_file: Some(ini.path().into()), ..Logging::default() }, one_of_each_level);

    assert_eq!(untimed_lines(all.path())[..2], ["DEBUG scheduler: detail", "INFO scheduler: news"]);
    assert_eq!(untimed_lines(errors.path()), ["earlier", "ERROR scheduler: failure"]);
}

#[test]
fn a_handler_that_only_python_has_is_refused() {
    let ini = file("[logger_root]\nhandlers=mail\n[handler_mail]\nclass=handlers.SMTPHandler\n");
    let logging = Logging { config_file: Some(ini.path().into()), ..Logging::default() };
    let error = logging.subscriber("scheduler").err().unwrap().to_string();

    insta::assert_snapshot!(error.replace(ini.path().to_str().unwrap(), "logging.ini"), @r"
    logging.ini: [handler_mail]: the class `handlers.SMTPHandler` cannot be honoured
      hint: use StreamHandler or FileHandler; logrotate's copytruncate can rotate the file
    ");
}
