//! The provider's Python process, which is started again if it dies or hangs.

use std::{path::PathBuf, process::Stdio, time::Duration};

use scaler_protocol::{limits::DETAIL_BYTES, printable, truncated};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdin, ChildStdout, Command},
    time::timeout,
};

use crate::calls::{Call, Reply};

/// Long enough for an SDK to retry a throttled request.
const CALL_TIMEOUT: Duration = Duration::from_secs(180);
const BOOTSTRAP: &str = "from scaler.providers._host import main; main()";

#[derive(Deserialize)]
#[serde(tag = "reply", rename_all = "snake_case")]
enum Greeting {
    Ready { warnings: Vec<String> },
    Refused { error: String },
    Failed { error: String },
}

pub(crate) struct Provider {
    python: PathBuf,
    /// The first line that the process reads. It holds the token, which therefore is in no argument or environment.
    introduction: serde_json::Value,
    process: Option<Process>,
}

impl Provider {
    /// Fails if the provider cannot work at all, as when its SDK is missing.
    pub async fn start(python: PathBuf, introduction: serde_json::Value) -> Result<Self, String> {
        let mut provider = Self { python, introduction, process: None };
        let (process, warnings) = provider.spawn().await?;
        warnings.iter().for_each(|warning| tracing::warn!("{}", printable(warning)));
        provider.process = Some(process);
        Ok(provider)
    }

    pub async fn call(&mut self, call: &Call) -> Reply {
        let bounded = |error: String| truncated(&error, DETAIL_BYTES).into();
        match self.try_call(call).await {
            Ok(Reply::Refused { error }) => Reply::Refused { error: bounded(error) },
            Ok(Reply::Failed { error }) | Err(error) => Reply::Failed { error: bounded(error) },
            Ok(reply) => reply,
        }
    }

    async fn try_call(&mut self, call: &Call) -> Result<Reply, String> {
        let mut process = match self.process.take() {
            Some(process) => process,
            None => self.spawn().await?.0,
        };
        let reply = process.exchange(call).await?;
        self.process = Some(process);
        Ok(reply)
    }

    async fn spawn(&self) -> Result<(Process, Vec<String>), String> {
        let python = self.python.display();
        let mut child = Command::new(&self.python)
            .args(["-P", "-c", BOOTSTRAP])
            .env_remove(scaler_config::READY_SOCKET_VARIABLE)
            .env_remove("SCALER_TOKEN")
            // It must outlive a terminal's Ctrl-C, since stopping is when it is needed most.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .map_err(|error| format!("cannot run {python}: {error}"))?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).ok_or("the provider has no pipes")?;
        let mut process = Process { child, input, output: BufReader::new(output).lines() };
        match process.exchange(&self.introduction).await {
            Ok(Greeting::Ready { warnings }) => Ok((process, warnings)),
            Ok(Greeting::Refused { error } | Greeting::Failed { error }) => Err(error),
            Err(error) => Err(format!("{error}\n  hint: install scaler-rs for {python}")),
        }
    }

    /// Lets the process exit by itself, so that it removes its temporary files.
    pub async fn stop(self) {
        if let Some(Process { mut child, input, .. }) = self.process {
            drop(input);
            let _ = timeout(Duration::from_secs(2), child.wait()).await;
        }
    }
}

struct Process {
    child: Child,
    input: ChildStdin,
    output: Lines<BufReader<ChildStdout>>,
}

impl Process {
    async fn exchange<T: DeserializeOwned>(&mut self, message: &impl Serialize) -> Result<T, String> {
        let line = serde_json::to_string(message).map_err(|error| error.to_string())? + "\n";
        let answer = async {
            if self.input.write_all(line.as_bytes()).await.is_ok()
                && let Ok(Some(answer)) = self.output.next_line().await
            {
                return serde_json::from_str(&answer).map_err(|error| format!("the provider's answer is bad: {error}"));
            }
            let status = self.child.wait().await.map_or_else(|error| error.to_string(), |status| status.to_string());
            Err(format!("the provider's process ended ({status})"))
        };
        let silence = |_| Err(format!("the provider did not answer within {CALL_TIMEOUT:?}"));
        timeout(CALL_TIMEOUT, answer).await.unwrap_or_else(silence)
    }
}
