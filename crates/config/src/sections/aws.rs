//! The options of the managers that launch workers on AWS.

use std::{collections::BTreeMap, path::PathBuf};

use serde::Serialize;

use super::launching::{LaunchConfig, Pacing, TEXT_PAIRS, WORDS};
use crate::{
    Error, ManagerKind,
    error::quoted,
    options::{
        ManagerType, Options, defaulted, optional, options, required,
        syntax::{NAME, PATH, POSITIVE, Shape, Syntax, TEXT, choice},
    },
};

pub(super) const ECS: ManagerType = ManagerType {
    name: "aws_raw_ecs",
    about: "Launches workers as ECS tasks on Fargate.",
    options: || [EcsOptions::definitions(), Pacing::definitions()].concat(),
    read: |settings| {
        let own = EcsOptions::read(settings)?;
        let config = LaunchConfig::new(settings, "scaler.providers._ecs:Ecs", &own)?;
        Ok(ManagerKind::Launching(LaunchConfig { workers_per_launch: Some(own.ecs_task_cpu), ..config }))
    },
};

pub(super) const BATCH: ManagerType = ManagerType {
    name: "aws_hpc",
    about: "Launches workers as AWS Batch jobs.",
    options: || [BatchOptions::definitions(), Pacing::definitions()].concat(),
    read: |settings| {
        let own = BatchOptions::read(settings)?;
        let config = LaunchConfig::new(settings, "scaler.providers._batch:Batch", &own)?;
        Ok(ManagerKind::Launching(LaunchConfig {
            default_name: own.name.unwrap_or(config.default_name),
            workers_per_launch: Some(own.workers_per_job),
            max_launches: Some(own.max_concurrent_jobs),
            ..config
        }))
    },
};

pub(super) const EC2: ManagerType = ManagerType {
    name: "orb_aws_ec2",
    about: "Launches workers on EC2 instances, through the Open Resource Broker.",
    options: || [Ec2Options::definitions(), Pacing::definitions()].concat(),
    read: |settings| {
        let own = Ec2Options::read(settings)?;
        let config = LaunchConfig::new(settings, "scaler.providers._ec2:Ec2", &own)?;
        Ok(ManagerKind::Launching(LaunchConfig { workers_per_launch: own.workers_per_instance, ..config }))
    },
};

const BACKEND: Syntax<()> = choice!("BACKEND": "batch" => ());
const NETWORK_BACKEND: Syntax<()> = choice!("BACKEND": "zmq" => (), "ymq" => ());

/// A bare name would install whatever a public index has under it.
const WHEEL: Syntax<String> = Syntax::new("WHEEL", Shape::Text, |text| match text.trim() {
    wheel if wheel.starts_with('/') || wheel.contains("://") => Ok(wheel.into()),
    other => Err(Error::new(format_args!("{} is neither a URL nor an absolute path", quoted(other)))
        .hint("say where a launched machine finds the wheel, like https://example.com/scaler_rs-….whl")),
});

const PYTHON_VERSION: Syntax<String> = Syntax::new("VERSION", Shape::Text, |text| {
    match text.trim().split('.').map(str::parse::<u8>).collect::<Vec<_>>()[..] {
        [Ok(3), Ok(minor @ 11..)] | [Ok(3), Ok(minor @ 11..), Ok(_)] => Ok(format!("3.{minor}")),
        _ => Err(Error::new(format_args!("{} is not a version of Python from 3.11 on", quoted(text)))
            .hint("write it like 3.12")),
    }
});

options! {
    #[derive(Serialize)]
    struct EcsOptions {
        /// An AWS access key's id.
        aws_access_key_id: Option<String> = optional("aws_access_key_id", NAME)
            .secret("SCALER_AWS_ACCESS_KEY_ID")
            .otherwise("boto3's credentials"),
        /// That key's secret. Other users can read a command line, so prefer a file or `AWS_SECRET_ACCESS_KEY`.
        aws_secret_access_key: Option<String> =
            optional("aws_secret_access_key", TEXT).secret("SCALER_AWS_SECRET_ACCESS_KEY"),
        /// The cluster's region.
        aws_region: String = defaulted("aws_region", NAME, "us-east-1"),
        /// The subnets for tasks, between commas.
        ecs_subnets: Vec<String> = optional("ecs_subnets", WORDS).or_empty(),
        /// The security groups for tasks, between commas.
        ecs_security_groups: Vec<String> = optional("ecs_security_groups", WORDS).otherwise("the VPC's").or_empty(),
        /// The cluster, which is created if it does not exist.
        ecs_cluster: String = defaulted("ecs_cluster", NAME, "scaler-cluster"),
        /// An image with scaler-rs, or with Python if there is a wheel to install.
        ecs_task_image: Option<String> = optional("ecs_task_image", TEXT).otherwise("the task definition's"),
        /// What each task installs with pip when it starts, between semicolons.
        ecs_python_requirements: Option<String> = optional("ecs_python_requirements", TEXT),
        /// Which of the image's Pythons the wheel is installed for.
        ecs_python_version: Option<String> = optional("ecs_python_version", PYTHON_VERSION).otherwise("this one's"),
        /// A task definition to copy roles, volumes, logging and the image from, if it exists.
        ecs_task_definition: String = defaulted("ecs_task_definition", NAME, "scaler-task-definition"),
        /// Each task's vCPUs, and so its workers.
        ecs_task_cpu: u32 = defaulted("ecs_task_cpu", POSITIVE, "4"),
        /// Each task's memory, in GB.
        ecs_task_memory: u32 = defaulted("ecs_task_memory", POSITIVE, "30"),
        /// The name or ARN of the role with which ECS pulls the image and reads the token.
        execution_role: Option<String> =
            optional("execution_role", TEXT).otherwise("the task definition's, or ecsTaskExecutionRole"),
        /// The URL of a scaler-rs wheel, or its path in the image, for each task to install.
        worker_wheel: Option<String> = optional("worker_wheel", WHEEL),
    }
}

options! {
    #[derive(Serialize)]
    struct BatchOptions {
        /// The job queue.
        job_queue: String = required("job_queue", NAME).short("q"),
        /// A container job definition, whose image has scaler-rs, or has Python if there is a wheel to install.
        job_definition: String = required("job_definition", NAME).short("d"),
        /// The manager's name, if it has no id.
        name: Option<String> = optional("name", NAME).short("n"),
        /// The queue's region.
        aws_region: String = defaulted("aws_region", NAME, "us-east-1"),
        /// The most jobs at once.
        max_concurrent_jobs: u32 = defaulted("max_concurrent_jobs", POSITIVE, "100").short("mcj"),
        /// How long each job may run. It drains before then.
        job_timeout_minutes: u32 = defaulted("job_timeout_minutes", POSITIVE, "60"),
        /// How many workers each job runs.
        workers_per_job: u32 = defaulted("workers_per_job", POSITIVE, "1"),
        /// The name or ARN of the role with which Batch reads the token.
        execution_role: Option<String> =
            optional("execution_role", TEXT).otherwise("the job definition's, or ecsTaskExecutionRole"),
        /// The URL of a scaler-rs wheel, or its path in the image, for each job to install.
        worker_wheel: Option<String> = optional("worker_wheel", WHEEL),
    }
    ignored {
        /// Has no effect: there is one backend.
        _ = optional("backend", BACKEND).short("b"),
        /// Has no effect: jobs get their tasks from the scheduler.
        _ = optional("s3_bucket", TEXT),
        /// Has no effect.
        _ = optional("s3_prefix", TEXT),
    }
}

options! {
    #[derive(Serialize)]
    struct Ec2Options {
        /// The instances' region.
        aws_region: Option<String> = optional("aws_region", NAME).otherwise("boto3's"),
        /// The named profile to take credentials from.
        aws_profile: Option<String> = optional("aws_profile", NAME).otherwise("boto3's credentials"),
        /// An AMI with the AWS CLI, and with scaler-rs unless there is a wheel to install.
        image_id: Option<String> = optional("image_id", NAME).otherwise("the latest Amazon Linux 2023"),
        /// The instances' type.
        instance_type: String = defaulted("instance_type", NAME, "t2.micro"),
        /// How many workers each instance runs.
        workers_per_instance: Option<u32> = optional("workers_per_instance", POSITIVE).otherwise("its vCPUs"),
        /// The name of an instance profile whose role may read the token.
        instance_profile: Option<String> = optional("instance_profile", NAME),
        /// The key pair for logging in to the instances.
        key_name: Option<String> = optional("key_name", NAME),
        /// The instances' subnet.
        subnet_id: Option<String> = optional("subnet_id", NAME).otherwise("one of the default VPC's"),
        /// The instances' security groups, between commas.
        security_group_ids: Vec<String> = optional("security_group_ids", WORDS).otherwise("the VPC's").or_empty(),
        /// Tags for the instances, such as `Name=worker,Env=prod`.
        instance_tags: BTreeMap<String, String> = optional("instance_tags", TEXT_PAIRS).or_empty(),
        /// The Python that the wheel is installed for.
        python_version: Option<String> = optional("python_version", PYTHON_VERSION).otherwise("this one's"),
        /// What each instance installs with pip: a requirements file, or its text.
        requirements_txt: Option<String> = optional("requirements_txt", TEXT),
        /// The URL of a scaler-rs wheel, or its path in the AMI, for each instance to install.
        worker_wheel: Option<String> = optional("worker_wheel", WHEEL),
        /// A directory to write the broker's configuration and latest template to, as JSON.
        debug_dump_path: Option<PathBuf> = optional("debug_dump_path", PATH),
    }
    ignored {
        /// Has no effect: there is one transport.
        _ = optional("network_backend", NETWORK_BACKEND),
    }
}
