//! A file reads the same however it was typed and saved.

use scaler_config::{ManagerConfig, SchedulerConfig, Stack};

use crate::file;

const CLEAN: &str = r#"[scheduler]
bind_address = "tcp://127.0.0.1:7000"
protected = true
logging_level = "DEBUG"
policy_engine_type = "waterfall_v1"
policy_content = """
1, Zürich 🏔, 2
"""

[[worker_manager]]
type = "baremetal_native"
worker_manager_id = "Zürich 🏔"
mode = "fixed"
max_task_concurrency = 2
"#;

fn read(bytes: impl AsRef<[u8]>) -> (Option<SchedulerConfig>, Vec<ManagerConfig>) {
    let stack = Stack::from_file(file(bytes)).unwrap();
    (stack.scheduler, stack.worker_managers)
}

#[test]
fn any_unicode_encoding_with_any_line_ending_and_with_or_without_a_mark() {
    for (mark, ending) in ["", "\u{feff}"].into_iter().flat_map(|mark| ["\n", "\r\n", "\r"].map(|end| (mark, end))) {
        let text = format!("{mark}{}", CLEAN.replace('\n', ending));
        let encodings: [Vec<u8>; 5] = [
            text.bytes().collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        ];
        for bytes in encodings {
            assert_eq!(read(bytes), read(CLEAN));
        }
    }
}

#[test]
fn hyphens_letter_case_and_quoted_values_make_no_difference() {
    let edits = [
        ("[scheduler]", "[Scheduler]"),
        ("[[worker_manager]]", "[[WORKER-MANAGER]]"),
        ("[[worker_manager]]", "[worker_manager]"),
        ("bind_address = \"tcp", "Bind-Address = \" TCP"),
        ("\ntype = \"baremetal_native", "\nTYPE = \"Baremetal-Native"),
        ("\"DEBUG\"", "\"debug\""),
        ("\"waterfall_v1\"", "\"Waterfall-V1\""),
        ("\"fixed\"", "\"FIXED\""),
        ("true", "\"True\""),
        ("= 2", "= \"2\""),
        ("= 2", "= 2.0"),
    ];
    for (clean, typed) in edits {
        assert!(CLEAN.contains(clean));
        assert_eq!(read(CLEAN.replace(clean, typed)), read(CLEAN), "{typed}");
    }
}

#[test]
fn a_legacy_code_page_is_refused_at_its_line_and_not_guessed() {
    let file = file(b"[[worker_manager]]\r\nworker_manager_id = 'Z\xfcrich'\r\n");
    let error = Stack::from_file(&file).unwrap_err().to_string();

    insta::assert_snapshot!(error.replace(file.path().to_str().unwrap(), "stack.toml"), @r"
    stack.toml, line 2: this is not Unicode text
      hint: save the file as UTF-8
    ");
}

#[test]
fn a_file_that_is_cut_short_anywhere_is_read_or_refused_with_its_name() {
    for (end, _) in CLEAN.char_indices() {
        if let Err(error) = Stack::from_text("stack.toml", &CLEAN[..end]) {
            assert!(error.to_string().starts_with("stack.toml"), "{error}");
        }
    }
}
