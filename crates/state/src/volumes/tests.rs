use std::{sync::mpsc, time::Duration};

use scaler_protocol::ClientId;
use serde_json::Value as Json;

use super::*;
use crate::{Settings, code, database::Database, runner::Runner};

const MINUTE: i64 = 60_000;

/// Runs a scenario on an empty state, whose clock it moves.
fn scenario(run: impl FnOnce(&mut Turn<'_>)) {
    let (database, minute) = (Database::in_memory().unwrap(), Duration::from_secs(60));
    let settings =
        Settings { directory: None, result_retention: minute, result_retention_count: 1, dict_retention: minute };
    let never_dialled = scaler_client::Options {
        address: "tcp://127.0.0.1:1".parse().unwrap(),
        shortcut: None,
        storage_address: None,
        credentials: Default::default(),
        timeout: minute,
        heartbeat_interval: minute,
    };
    run(&mut Turn {
        connection: &database.connection,
        store: database.id,
        is_on_disk: false,
        settings: &settings,
        runner: &Runner::new(database.id, never_dialled, mpsc::channel().0),
        now: 1,
        client: ClientId(1),
        may_touch: true,
        next_sweep: 0,
        signals: Vec::new(),
        effects: Vec::new(),
    });
}

fn ask(turn: &mut Turn<'_>, verb: &str, fields: &Json, values: &[&[u8]]) -> Result<Answer> {
    let values = values.iter().map(|value| value.to_vec()).collect();
    verbs::answer(turn, &Request { verb: verb.into(), fields: fields.to_string(), values, ..Request::default() })
}

fn object(kind: &str, name: &str) -> Json {
    json!({ "kind": kind, "environment": "main", "name": name, "create": true })
}

/// Uploads the content, and returns the entry of a file that has it.
fn uploaded(turn: &mut Turn<'_>, path: &str, content: &[u8]) -> Json {
    ask(turn, "chunk.put", &json!({}), &[content]).unwrap();
    json!([path, "file", content.len(), 0, "", [blake3::hash(content).to_hex().as_str()]])
}

fn put(turn: &mut Turn<'_>, volume: &str, path: &str, content: &[u8]) {
    let fields = json!({ "object": object("volume", volume), "written": [uploaded(turn, path, content)] });
    ask(turn, "volume.commit", &fields, &[]).unwrap();
}

/// The content that is left after this long.
fn kept_after(turn: &mut Turn<'_>, minutes: i64) -> Vec<String> {
    for _ in 0..minutes {
        turn.now += MINUTE;
        verbs::collect(turn).unwrap();
        verbs::sweep(turn).unwrap();
    }
    let rows: Vec<(String,)> = turn.all("SELECT CAST(data AS TEXT) FROM chunk_data ORDER BY 1", []).unwrap();
    rows.into_iter().map(|(text,)| text).collect()
}

#[test]
fn content_lasts_as_long_as_any_file_has_it_and_a_minute_more() {
    scenario(|turn| {
        put(turn, "one", "folder/a", b"shared");
        put(turn, "one", "b", b"old");
        put(turn, "two", "a", b"shared");
        put(turn, "one", "b", b"new");
        assert_eq!(kept_after(turn, 1), ["new", "old", "shared"]);
        assert_eq!(kept_after(turn, 1), ["new", "shared"]);

        ask(turn, "object.delete", &json!({ "object": object("volume", "one") }), &[]).unwrap();
        assert_eq!(kept_after(turn, 2), ["shared"]);
        ask(turn, "volume.remove", &json!({ "object": object("volume", "two"), "path": "a" }), &[]).unwrap();
        assert!(kept_after(turn, 2).is_empty());
    });
}

#[test]
fn an_upload_waits_three_hours_and_a_later_commit_is_told_to_send_it_again() {
    scenario(|turn| {
        let fields = json!({ "object": object("volume", "one"), "written": [uploaded(turn, "a", b"slow")] });
        assert_eq!(kept_after(turn, 179), ["slow"]);
        assert!(kept_after(turn, 1).is_empty());
        assert!(matches!(ask(turn, "volume.commit", &fields, &[]), Err(Failure::Refused("superseded", _))));
    });
}

#[test]
fn an_images_files_last_as_long_as_a_function_has_the_image() {
    scenario(|turn| {
        let blob = code::store_blob(turn, b"an environment").unwrap();
        turn.run("INSERT INTO apps (name, state, owner, version, changed_at) VALUES ('app', 'deployed', 0, 1, 0)", [])
            .unwrap();
        let sql = "INSERT INTO functions (app, stem, deployed, interface, blobs) VALUES (1, 'app/f', '', '', ?)";
        turn.run(sql, [json!([blob]).to_string()]).unwrap();
        for (name, holder) in [("deployed", blob.as_str()), ("abandoned", "")] {
            let written = [uploaded(turn, "file", name.as_bytes())];
            let fields = json!({ "object": object("image", name), "written": written, "blob": holder });
            ask(turn, "volume.keep", &fields, &[]).unwrap();
        }
        assert_eq!(kept_after(turn, 59), ["abandoned", "deployed"]);
        assert_eq!(kept_after(turn, 300), ["deployed"]);

        ask(turn, "app.stop", &json!({ "name": "app" }), &[]).unwrap();
        assert!(kept_after(turn, 2).is_empty());
    });
}

#[test]
fn a_volume_refuses_to_pass_its_limit_of_entries() {
    scenario(|turn| {
        put(turn, "one", "a", b"1");
        turn.run("UPDATE volumes SET entries = entries + ?", [ENTRIES - 1]).unwrap();
        put(turn, "one", "a", b"2");
        let fields = json!({ "object": object("volume", "one"), "written": [uploaded(turn, "b", b"2")] });
        assert!(matches!(ask(turn, "volume.commit", &fields, &[]), Err(Failure::Refused("limit", _))));
    });
}

#[test]
fn no_path_and_no_link_leads_out() {
    assert!(["a", "a/b", "..a/b..", "é\n"].into_iter().all(is_plain));
    assert!(!["", "/a", "a/", "a//b", "a/./b", "../a", "a/..", "a\0"].into_iter().any(is_plain));
    assert!([".", "c", "..", "../c/d"].into_iter().all(|target| is_contained("a/b", target)));
    let escaping = ["", "/c", "../..", "../../c", "c/..", "../c/../d"];
    assert!(!escaping.into_iter().any(|target| is_contained("a/b", target)));
}
