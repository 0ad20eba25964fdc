BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('1');
CREATE TABLE deposits (
	"key" TEXT NOT NULL, 
	tld TEXT NOT NULL, 
	date DATE NOT NULL, 
	type TEXT NOT NULL, 
	revision INTEGER NOT NULL, 
	state TEXT NOT NULL, 
	name TEXT NOT NULL, 
	party TEXT NOT NULL, 
	created_at DATETIME NOT NULL, 
	delivered_at DATETIME, 
	judged_at DATETIME, 
	deposit_id TEXT, 
	prev_id TEXT, 
	watermark DATETIME, 
	content_sha256 TEXT, 
	files JSON NOT NULL, 
	members JSON NOT NULL, 
	counts JSON NOT NULL, 
	findings JSON NOT NULL, 
	serial INTEGER NOT NULL, 
	base TEXT, 
	basis TEXT, 
	signers JSON NOT NULL, 
	recipients JSON NOT NULL, 
	replaced BOOLEAN NOT NULL, 
	receipt_due BOOLEAN NOT NULL, 
	scrubbed_at DATETIME, 
	stored BOOLEAN NOT NULL, 
	export_number BIGINT NOT NULL, 
	files_started INTEGER NOT NULL, 
	resend TEXT, 
	automatic_resends INTEGER NOT NULL, 
	watch_until DATETIME, 
	report BLOB, 
	PRIMARY KEY ("key")
);
INSERT INTO "deposits" VALUES('example/2024-01-07_full_R0_74ec06c70044ee07','example','2024-01-07','full',0,'accepted','example_2024-01-07_full_S1_R0','acme','2026-12-19 00:59:57.053096','2026-12-19 00:59:56.472593','2026-12-19 00:59:57.350976','20240107001',NULL,'2024-01-07 00:00:00.000000','3d94588b845bed5786333a44cba7ca4d0a70c4f3adaa96d52916684162332b8b','[{"name": "example_2024-01-07_full_S1_R0.ryde", "size": 5214, "sha256": "4b91e56d91d0fc0c3d7efe8bf9050b17a955e57c5b940b0ec8e5ab0f5aab0c6f"}, {"name": "example_2024-01-07_full_S1_R0.sig", "size": 216, "sha256": "ae900b11e1bf91fb400874e585850fa47a4a330591fe416ac7b88975ded14639"}, {"name": "signer-fcd4227a.asc", "size": 599, "sha256": "fcd4227a752dee5152d06559ca5a095151e4aae959b96ff17ed5275003333e94"}]','[{"name": "example_2024-01-07_full_S1_R0.xml", "size": 28195, "sha256": "ebc68bcb7eb05cf837cda652b9cd45a0df0835000e8a97285393e39a1c0f1369"}, {"name": "example_2024-01-07_full_S1_R0.sha256", "size": 100, "sha256": "f959ede2097712e261d8fee79cc86c551c5e87b7a087b4337d1e1c49b9536b3f"}]','{"urn:ietf:params:xml:ns:rdeRegistrar-1.0": 4, "urn:ietf:params:xml:ns:rdeIDN-1.0": 2, "urn:ietf:params:xml:ns:rdeContact-1.0": 10, "urn:ietf:params:xml:ns:rdeHost-1.0": 2, "urn:ietf:params:xml:ns:rdeDomain-1.0": 20, "urn:ietf:params:xml:ns:rdeNNDN-1.0": 3, "urn:ietf:params:xml:ns:rdeEppParams-1.0": 1}','[]',1,NULL,'e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855','["F387A92AAF9A3B19B0C589220BC3DC4F72277AF7"]','["4CF5AEBDEF5942D3"]',0,0,NULL,1,0,0,NULL,0,NULL,NULL);
INSERT INTO "deposits" VALUES('example/2024-01-08_diff_R1_a2e41e7a776daa3e','example','2024-01-08','diff',1,'accepted','example_2024-01-08_diff_S1_R1','acme','2026-12-19 00:59:59.023690','2026-12-19 00:59:58.858221','2026-12-19 00:59:59.362908','20240108001','20240107001','2024-01-08 00:00:00.000000','46950f4d27e5d277364b5a6336f193124f995e8a4c523ac6906d199e20fc2b8f','[{"name": "example_2024-01-08_diff_S1_R1.ryde", "size": 2457, "sha256": "e83aeb4ee33ae9c47884b1b6c71fe4e9532599be1340f501be5d9e0b718209d2"}, {"name": "example_2024-01-08_diff_S1_R1.sig", "size": 216, "sha256": "39a3e13780d72148c87ee013cd1e35ec2ca563c868b8acdd99aa4e6f23604993"}, {"name": "signer-fcd4227a.asc", "size": 599, "sha256": "fcd4227a752dee5152d06559ca5a095151e4aae959b96ff17ed5275003333e94"}]','[{"name": "example_2024-01-08_diff_S1_R1.xml", "size": 9156, "sha256": "730b89527019be6fc7ea287dc928f3a3491b0f600aeb7730d8df2bf426c29a49"}, {"name": "example_2024-01-08_diff_S1_R1.sha256", "size": 100, "sha256": "b674c4af8d8676c7b604c460874a36482019d94bbb74a7fac21b1d5df4aae0e3"}]','{"urn:ietf:params:xml:ns:rdeRegistrar-1.0": 5, "urn:ietf:params:xml:ns:rdeIDN-1.0": 2, "urn:ietf:params:xml:ns:rdeContact-1.0": 10, "urn:ietf:params:xml:ns:rdeHost-1.0": 2, "urn:ietf:params:xml:ns:rdeDomain-1.0": 21, "urn:ietf:params:xml:ns:rdeNNDN-1.0": 3, "urn:ietf:params:xml:ns:rdeEppParams-1.0": 1}','[]',1,'example/2024-01-07_full_R0_74ec06c70044ee07','c29eac1ceae4c2a1812643b9b8486513c8c72f0873166480b95de61b8b85eb65','["F387A92AAF9A3B19B0C589220BC3DC4F72277AF7"]','["4CF5AEBDEF5942D3"]',0,0,NULL,1,0,0,NULL,0,NULL,NULL);
INSERT INTO "deposits" VALUES('example/2024-01-08_diff_R0_86bce000ae23d4fe','example','2024-01-08','diff',0,'superseded','example_2024-01-08_diff_S1_R0','acme','2026-12-19 00:59:57.463718','2026-12-19 00:59:56.502797','2026-12-19 00:59:57.832312','20240108001','20240107001','2024-01-08 00:00:00.000000','44c22d30d138c4ab28a2df20c86fa096bf76f699992bfee86360fe534703cbf1','[{"name": "example_2024-01-08_diff_S1_R0.ryde", "size": 2451, "sha256": "aa2157d7859fc028f05aff5888a55ff3d53b9dcc24607ccd259c20698c8e6e83"}, {"name": "example_2024-01-08_diff_S1_R0.sig", "size": 216, "sha256": "998bd5b55114189922bf038c314fc3009ffe6621591b317090536fc6c5b8c8b1"}, {"name": "signer-fcd4227a.asc", "size": 599, "sha256": "fcd4227a752dee5152d06559ca5a095151e4aae959b96ff17ed5275003333e94"}]','[{"name": "example_2024-01-08_diff_S1_R0.xml", "size": 9145, "sha256": "6a5fe57f1f3832f134330bc394220e0773bf6728f8883ef2d4d6a2b83bd2f1cb"}, {"name": "example_2024-01-08_diff_S1_R0.sha256", "size": 100, "sha256": "02527695002a58b42035dfe9e8b8d0972639517e06048b95d654476f4b898f4d"}]','{"urn:ietf:params:xml:ns:rdeRegistrar-1.0": 5, "urn:ietf:params:xml:ns:rdeIDN-1.0": 2, "urn:ietf:params:xml:ns:rdeContact-1.0": 10, "urn:ietf:params:xml:ns:rdeHost-1.0": 2, "urn:ietf:params:xml:ns:rdeDomain-1.0": 21, "urn:ietf:params:xml:ns:rdeNNDN-1.0": 3, "urn:ietf:params:xml:ns:rdeEppParams-1.0": 1}','[]',2,'example/2024-01-07_full_R0_74ec06c70044ee07','c29eac1ceae4c2a1812643b9b8486513c8c72f0873166480b95de61b8b85eb65','["F387A92AAF9A3B19B0C589220BC3DC4F72277AF7"]','["4CF5AEBDEF5942D3"]',0,0,NULL,1,0,0,NULL,0,NULL,NULL);
INSERT INTO "deposits" VALUES('example/2024-01-09_diff_R0_1e674279a9d6063d','example','2024-01-09','diff',0,'rejected','example_2024-01-09_diff_S1_R0','acme','2026-12-19 00:59:59.517311','2026-12-19 00:59:58.882442','2026-12-19 01:00:00.016011','20240109001','20240108001','2024-01-09 00:00:00.000000','67895b81016b7b9724d75c81632596735a7c405c4e0b1cbe7fb1879d48ac88f1','[{"name": "example_2024-01-09_diff_S1_R0.ryde", "size": 2007, "sha256": "d5aede7df208af8a556c22be15c31e6ffadb41436e0f3154c5f61a2bf1ddd3b6"}, {"name": "example_2024-01-09_diff_S1_R0.sig", "size": 216, "sha256": "a12a4acec759d4308018a5c80f23d892d210701bc75a1c37de5e4f61dd942aac"}, {"name": "signer-fcd4227a.asc", "size": 599, "sha256": "fcd4227a752dee5152d06559ca5a095151e4aae959b96ff17ed5275003333e94"}]','[{"name": "example_2024-01-09_diff_S1_R0.xml", "size": 6716, "sha256": "e5d8615d82d00c04986b356e4e7f8b94aded1e473124bede92ec036ddfc4fef3"}, {"name": "example_2024-01-09_diff_S1_R0.sha256", "size": 100, "sha256": "0112d2823b3f2bc4878b2b3e75acab28d600af47c018440a102272294006e9c5"}]','{"urn:ietf:params:xml:ns:rdeRegistrar-1.0": 6, "urn:ietf:params:xml:ns:rdeIDN-1.0": 2, "urn:ietf:params:xml:ns:rdeContact-1.0": 10, "urn:ietf:params:xml:ns:rdeHost-1.0": 2, "urn:ietf:params:xml:ns:rdeDomain-1.0": 20, "urn:ietf:params:xml:ns:rdeNNDN-1.0": 3, "urn:ietf:params:xml:ns:rdeEppParams-1.0": 1}','[{"code": "RDE_DOMAIN_HAS_INVALID_REGISTRANT", "severity": "error", "message": "its registrant is xcb63d509d, and the registry has no such contact", "object": "domain gegerema.example", "file": "example_2024-01-09_diff_S1_R0.xml", "line": 46, "total": 1}]',1,'example/2024-01-08_diff_R1_a2e41e7a776daa3e','559d0cd0a12d2a895187211178432fa95bbc0ce8e4cd92b0b09c88a44cdcaf6a','["F387A92AAF9A3B19B0C589220BC3DC4F72277AF7"]','["4CF5AEBDEF5942D3"]',0,0,NULL,1,0,0,NULL,0,NULL,NULL);
CREATE TABLE events (
	number BIGINT NOT NULL, 
	action TEXT NOT NULL, 
	deposit TEXT, 
	line TEXT NOT NULL, 
	PRIMARY KEY (number)
);
INSERT INTO "events" VALUES(1,'received','example_2024-01-07_full_S1_R0','{"version":1,"number":1,"previous":"0000000000000000000000000000000000000000000000000000000000000000","at":"2026-12-19T00:59:57Z","action":"received","tld":"example","deposit":"example_2024-01-07_full_S1_R0","details":{"party":"acme","signers":["F387A92AAF9A3B19B0C589220BC3DC4F72277AF7"],"files":[{"name":"example_2024-01-07_full_S1_R0.ryde","size":5214,"sha256":"4b91e56d91d0fc0c3d7efe8bf9050b17a955e57c5b940b0ec8e5ab0f5aab0c6f"},{"name":"example_2024-01-07_full_S1_R0.sig","size":216,"sha256":"ae900b11e1bf91fb400874e585850fa47a4a330591fe416ac7b88975ded14639"},{"name":"signer-fcd4227a.asc","size":599,"sha256":"fcd4227a752dee5152d06559ca5a095151e4aae959b96ff17ed5275003333e94"}]}}');
INSERT INTO "events" VALUES(2,'accepted','example_2024-01-07_full_S1_R0','{"version":1,"number":2,"previous":"58e8dcdc1fcc4a411e31d53aee0c14d944b322a6c59c109dd939c1ade16311e9","at":"2026-12-19T00:59:57Z","action":"accepted","tld":"example","deposit":"example_2024-01-07_full_S1_R0","details":{"party":"acme","findings":[]}}');
INSERT INTO "events" VALUES(3,'icann-queued','example_2024-01-07_full_S1_R0','{"version":1,"number":3,"previous":"7501e62267bb5ccabc30e4fdbb645acc42ca60205e9b61a107fcc5043c3c4019","at":"2026-12-19T00:59:57Z","action":"icann-queued","tld":"example","deposit":"example_2024-01-07_full_S1_R0","details":{"document":"example_2024-01-07_full_S1_R0_0044ee07_1_accepted.xml"}}');
INSERT INTO "events" VALUES(4,'receipt','example_2024-01-07_full_S1_R0','{"version":1,"number":4,"previous":"cb1cd3bd6e044f59633b0a300e4cf12390209c2512cd3d46c19f231b072344f4","at":"2026-12-19T00:59:57Z","action":"receipt","tld":"example","deposit":"example_2024-01-07_full_S1_R0","details":{"party":"acme","verdict":"accepted","sha256":"2ecc18883546107be287bda31c8dfbf652f1a8cd2e655b32f2c2e1d09764551f"}}');
INSERT INTO "events" VALUES(5,'received','example_2024-01-08_diff_S1_R0','{"version":1,"number":5,"previous":"e1603d0298f65c5bd709a9f3055024e10d0b03ffa3548f10cd0c9d3263963b41","at":"2026-12-19T00:59:57Z","action":"received","tld":"example","deposit":"example_2024-01-08_diff_S1_R0","details":{"party":"acme","signers":["F387A92AAF9A3B19B0C589220BC3DC4F72277AF7"],"files":[{"name":"example_2024-01-08_diff_S1_R0.ryde","size":2451,"sha256":"aa2157d7859fc028f05aff5888a55ff3d53b9dcc24607ccd259c20698c8e6e83"},{"name":"example_2024-01-08_diff_S1_R0.sig","size":216,"sha256":"998bd5b55114189922bf038c314fc3009ffe6621591b317090536fc6c5b8c8b1"},{"name":"signer-fcd4227a.asc","size":599,"sha256":"fcd4227a752dee5152d06559ca5a095151e4aae959b96ff17ed5275003333e94"}]}}');
INSERT INTO "events" VALUES(6,'accepted','example_2024-01-08_diff_S1_R0','{"version":1,"number":6,"previous":"4a8abfc2d8130d7595af1fe272968181fbf263ddb1c007507dacc05c441e779c","at":"2026-12-19T00:59:57Z","action":"accepted","tld":"example","deposit":"example_2024-01-08_diff_S1_R0","details":{"party":"acme","findings":[]}}');
INSERT INTO "events" VALUES(7,'icann-queued','example_2024-01-08_diff_S1_R0','{"version":1,"number":7,"previous":"bc85d5083a788935f1899b21953b94546c30d6346db2a095abac1d1b9fc7ac5e","at":"2026-12-19T00:59:57Z","action":"icann-queued","tld":"example","deposit":"example_2024-01-08_diff_S1_R0","details":{"document":"example_2024-01-08_diff_S1_R0_ae23d4fe_1_accepted.xml"}}');
INSERT INTO "events" VALUES(8,'receipt','example_2024-01-08_diff_S1_R0','{"version":1,"number":8,"previous":"f87db30ff262095b695d3f2550e26a83d087c75f98b9eb07fdd4ab86339ce3f0","at":"2026-12-19T00:59:57Z","action":"receipt","tld":"example","deposit":"example_2024-01-08_diff_S1_R0","details":{"party":"acme","verdict":"accepted","sha256":"aed794fc2396d040765c8da714392086af84ad5539f7ffed1ad5d4101088e1ee"}}');
INSERT INTO "events" VALUES(9,'icann-sent',NULL,'{"version":1,"number":9,"previous":"e338cdbfc5cb8a3905727fdeb3f2d341b69b39017ada0f866057846dfd24e1ad","at":"2026-12-19T00:59:57Z","action":"icann-sent","tld":"example","deposit":null,"details":{"document":"example_2024-01-07_full_S1_R0_0044ee07_1_accepted.xml"}}');
INSERT INTO "events" VALUES(10,'icann-sent',NULL,'{"version":1,"number":10,"previous":"8853a75f0c9dbe2c3962a47e4f7eead83465c563de9e4926af53c4a58ceb4f16","at":"2026-12-19T00:59:57Z","action":"icann-sent","tld":"example","deposit":null,"details":{"document":"example_2024-01-08_diff_S1_R0_ae23d4fe_1_accepted.xml"}}');
INSERT INTO "events" VALUES(11,'received','example_2024-01-08_diff_S1_R1','{"version":1,"number":11,"previous":"a52604ccdc2129b445fb0960a2dd4a101016b80dfc4daa8c4f1f61c00196324c","at":"2026-12-19T00:59:59Z","action":"received","tld":"example","deposit":"example_2024-01-08_diff_S1_R1","details":{"party":"acme","signers":["F387A92AAF9A3B19B0C589220BC3DC4F72277AF7"],"files":[{"name":"example_2024-01-08_diff_S1_R1.ryde","size":2457,"sha256":"e83aeb4ee33ae9c47884b1b6c71fe4e9532599be1340f501be5d9e0b718209d2"},{"name":"example_2024-01-08_diff_S1_R1.sig","size":216,"sha256":"39a3e13780d72148c87ee013cd1e35ec2ca563c868b8acdd99aa4e6f23604993"},{"name":"signer-fcd4227a.asc","size":599,"sha256":"fcd4227a752dee5152d06559ca5a095151e4aae959b96ff17ed5275003333e94"}]}}');
INSERT INTO "events" VALUES(12,'accepted','example_2024-01-08_diff_S1_R1','{"version":1,"number":12,"previous":"95e1e040683fe60229fe67b9fda858d5e2d20e97bc8594561a65bfcbe1250310","at":"2026-12-19T00:59:59Z","action":"accepted","tld":"example","deposit":"example_2024-01-08_diff_S1_R1","details":{"party":"acme","findings":[]}}');
INSERT INTO "events" VALUES(13,'superseded','example_2024-01-08_diff_S1_R0','{"version":1,"number":13,"previous":"7a462dc7b4f48e5a3fa8614acfa15815c33c2a5f4ee68108e6443ccbefdbd407","at":"2026-12-19T00:59:59Z","action":"superseded","tld":"example","deposit":"example_2024-01-08_diff_S1_R0","details":{"party":"acme","findings":[]}}');
INSERT INTO "events" VALUES(14,'icann-queued','example_2024-01-08_diff_S1_R1','{"version":1,"number":14,"previous":"260fb7f06939dfacf55844b26fd79e71eb686454d48d7fc21aa6c91dc55557cc","at":"2026-12-19T00:59:59Z","action":"icann-queued","tld":"example","deposit":"example_2024-01-08_diff_S1_R1","details":{"document":"example_2024-01-08_diff_S1_R1_776daa3e_1_accepted.xml"}}');
INSERT INTO "events" VALUES(15,'receipt','example_2024-01-08_diff_S1_R0','{"version":1,"number":15,"previous":"2573d566dddc809969962b8b7d07018fbc86045b9de10fa7e9f37aa53a395f0d","at":"2026-12-19T00:59:59Z","action":"receipt","tld":"example","deposit":"example_2024-01-08_diff_S1_R0","details":{"party":"acme","verdict":"superseded","sha256":"4744f2b025ac6ef10d7bd70f8a3ebcd605693d9e89427e151a68263ad0729faa"}}');
INSERT INTO "events" VALUES(16,'receipt','example_2024-01-08_diff_S1_R1','{"version":1,"number":16,"previous":"f40518e5c6b980a92ee24c9a924279090a606a94ba51d32a160b48877a076e4a","at":"2026-12-19T00:59:59Z","action":"receipt","tld":"example","deposit":"example_2024-01-08_diff_S1_R1","details":{"party":"acme","verdict":"accepted","sha256":"d6c0aca0c4f4602f98ecabab3363a58b7a03ad5272a8506a6536e089bc540cf6"}}');
INSERT INTO "events" VALUES(17,'icann-sent',NULL,'{"version":1,"number":17,"previous":"7bac04e2fcf51a4c77640006638590f83ca31d9f33c4493d0ea3295fbe403444","at":"2026-12-19T01:00:00Z","action":"icann-sent","tld":"example","deposit":null,"details":{"document":"example_2024-01-08_diff_S1_R1_776daa3e_1_accepted.xml"}}');
INSERT INTO "events" VALUES(18,'received','example_2024-01-09_diff_S1_R0','{"version":1,"number":18,"previous":"1342cfde9c3d96c6a7fbfe4b4f8e717b98717513ab21ee14e1d155e6daa9053e","at":"2026-12-19T01:00:00Z","action":"received","tld":"example","deposit":"example_2024-01-09_diff_S1_R0","details":{"party":"acme","signers":["F387A92AAF9A3B19B0C589220BC3DC4F72277AF7"],"files":[{"name":"example_2024-01-09_diff_S1_R0.ryde","size":2007,"sha256":"d5aede7df208af8a556c22be15c31e6ffadb41436e0f3154c5f61a2bf1ddd3b6"},{"name":"example_2024-01-09_diff_S1_R0.sig","size":216,"sha256":"a12a4acec759d4308018a5c80f23d892d210701bc75a1c37de5e4f61dd942aac"},{"name":"signer-fcd4227a.asc","size":599,"sha256":"fcd4227a752dee5152d06559ca5a095151e4aae959b96ff17ed5275003333e94"}]}}');
INSERT INTO "events" VALUES(19,'rejected','example_2024-01-09_diff_S1_R0','{"version":1,"number":19,"previous":"eab6bf01b678112c75aafa348109356d23e4ce4c0e5b220538a2a12c5a03850f","at":"2026-12-19T01:00:00Z","action":"rejected","tld":"example","deposit":"example_2024-01-09_diff_S1_R0","details":{"party":"acme","findings":["RDE_DOMAIN_HAS_INVALID_REGISTRANT"]}}');
INSERT INTO "events" VALUES(20,'icann-queued','example_2024-01-09_diff_S1_R0','{"version":1,"number":20,"previous":"7835190dfd6a8f4a7b2d2e933f7f2e4b39d03c4c18d90ac0540d3143a95ad2cf","at":"2026-12-19T01:00:00Z","action":"icann-queued","tld":"example","deposit":"example_2024-01-09_diff_S1_R0","details":{"document":"example_2024-01-09_diff_S1_R0_a9d6063d_1_rejected.xml"}}');
INSERT INTO "events" VALUES(21,'receipt','example_2024-01-09_diff_S1_R0','{"version":1,"number":21,"previous":"2ea235564a3b3faa9a099d2607d78d61b581cc6c1df9aa5dd255e13e48f301f3","at":"2026-12-19T01:00:00Z","action":"receipt","tld":"example","deposit":"example_2024-01-09_diff_S1_R0","details":{"party":"acme","verdict":"rejected","sha256":"738fdd19144cb81f2a4f7d77d6063953fa2e86535d04c85ca1920ba21fdd8bf4"}}');
INSERT INTO "events" VALUES(22,'icann-sent',NULL,'{"version":1,"number":22,"previous":"f621b7120a58cf5f4441f49b66b56e970de7ddb106fdf76f72d6f97b1015374f","at":"2026-12-19T01:00:00Z","action":"icann-sent","tld":"example","deposit":null,"details":{"document":"example_2024-01-09_diff_S1_R0_a9d6063d_1_rejected.xml"}}');
INSERT INTO "events" VALUES(23,'hold',NULL,'{"version":1,"number":23,"previous":"c63c491deb30c781784cbc7bf1cb5789c3f1de0b5a3629bb7d9c6817d72a3216","at":"2026-12-19T01:00:00Z","action":"hold","tld":"example","deposit":null,"details":{"hold":"a4c2bf96","reason":"order 17","by":"operator","dates":["2024-01-08",null]}}');
INSERT INTO "events" VALUES(24,'refused',NULL,'{"version":1,"number":24,"previous":"cb3a6c3fb095c4b6fd650fcd34ca6c83cb2527f97b7c830bac74dde3c78ac77c","at":"2026-12-19T01:00:00Z","action":"refused","tld":null,"deposit":null,"details":{"upload":"acme/stray.txt","finding":"RDE_INVALID_FILENAME: expected a plain file named {tld}_{YYYY-MM-DD}_{type}_S{n}_R{rev}.ryde or .sig (stray.txt)","files":[{"name":"upload.None","size":1,"sha256":"2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881"}]}}');
CREATE TABLE exports (
	path TEXT NOT NULL, 
	stamp TEXT NOT NULL, 
	tld TEXT NOT NULL, 
	type TEXT NOT NULL, 
	envelope JSON NOT NULL, 
	sha256 TEXT, 
	hashed_stamp TEXT, 
	number BIGINT NOT NULL, 
	override TEXT, 
	PRIMARY KEY (path)
);
CREATE TABLE holds (
	id TEXT NOT NULL, 
	tld TEXT NOT NULL, 
	first DATE, 
	last DATE, 
	reason TEXT NOT NULL, 
	placed_at DATETIME NOT NULL, 
	lifted_at DATETIME, 
	PRIMARY KEY (id)
);
INSERT INTO "holds" VALUES('a4c2bf96','example','2024-01-08',NULL,'order 17','2026-12-19 01:00:00.334505',NULL);
CREATE TABLE incidents (
	kind TEXT NOT NULL, 
	subject TEXT NOT NULL, 
	tld TEXT, 
	message TEXT NOT NULL, 
	findings JSON NOT NULL, 
	since DATETIME NOT NULL, 
	attempts INTEGER NOT NULL, 
	deposit TEXT, 
	stamp TEXT, 
	PRIMARY KEY (kind, subject)
);
INSERT INTO "incidents" VALUES('refused','acme/stray.txt',NULL,'RDE_INVALID_FILENAME: expected a plain file named {tld}_{YYYY-MM-DD}_{type}_S{n}_R{rev}.ryde or .sig (stray.txt)','[{"code": "RDE_INVALID_FILENAME", "severity": "error", "message": "expected a plain file named {tld}_{YYYY-MM-DD}_{type}_S{n}_R{rev}.ryde or .sig", "object": null, "file": "stray.txt", "line": null, "total": 1}]','2026-12-19 01:00:00.408199',2,NULL,'5f1a63f4062ca0e22a9bb9003846f5591729b39011a18566cc2c58108cb820a8');
CREATE TABLE marks (
	name TEXT NOT NULL, 
	number BIGINT NOT NULL, 
	PRIMARY KEY (name)
);
CREATE TABLE outbox (
	name TEXT NOT NULL, 
	number BIGINT NOT NULL, 
	kind TEXT NOT NULL, 
	tld TEXT NOT NULL, 
	deposit_id TEXT NOT NULL, 
	document BLOB NOT NULL, 
	outcome TEXT, 
	PRIMARY KEY (name)
);
INSERT INTO "outbox" VALUES('example_2024-01-07_full_S1_R0_0044ee07_1_accepted.xml',3,'notification','example','',X'','sent');
INSERT INTO "outbox" VALUES('example_2024-01-08_diff_S1_R0_ae23d4fe_1_accepted.xml',7,'notification','example','',X'','sent');
INSERT INTO "outbox" VALUES('example_2024-01-08_diff_S1_R1_776daa3e_1_accepted.xml',14,'notification','example','',X'','sent');
INSERT INTO "outbox" VALUES('example_2024-01-09_diff_S1_R0_a9d6063d_1_rejected.xml',20,'notification','example','',X'','sent');
CREATE TABLE tlds (
	tld TEXT NOT NULL, 
	since DATETIME NOT NULL, 
	requested BIGINT NOT NULL, 
	done BIGINT NOT NULL, 
	PRIMARY KEY (tld)
);
INSERT INTO "tlds" VALUES('example','2026-12-19 00:59:57.006479',7,7);
CREATE INDEX deposits_by_date ON deposits (date);
CREATE INDEX deposits_by_state ON deposits (state, type, tld, party, date);
CREATE INDEX deposits_by_tld ON deposits (tld, date, type, revision);
CREATE INDEX deposits_by_watch ON deposits (watch_until);
CREATE INDEX exports_by_tld ON exports (tld);
CREATE INDEX outbox_by_outcome ON outbox (outcome);
CREATE INDEX events_by_action ON events (action, number);
CREATE INDEX events_by_deposit ON events (deposit);
COMMIT;
