// Starts Swagger UI on this server's OpenAPI schema.

SwaggerUIBundle({
  url: "openapi.json",
  dom_id: "#swagger-ui",
  deepLinking: true,
  displayRequestDuration: true,
  // By default the schema's address is sent to an online validator.
  validatorUrl: null,
});
